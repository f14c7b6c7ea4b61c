// Thinning by table. Only pixels next to a recent removal are looked at again.
#include "base/kernels.hpp"

namespace gpufilt {
namespace {

constexpr u8 kSet = 1;
// Bit i + 1 of a pixel says that it is waiting for subiteration i.
constexpr u8 waiting(int subiteration) { return u8(2 << subiteration); }

void thin_plane(u8* plane, i64 height, i64 width, const u8* removable, i64 max_iterations) {
    const i64 pitch = width + 2;
    std::vector<u8> padded((height + 2) * pitch);
    u8* const pixels = padded.data() + pitch + 1;
    for (i64 y = 0; y < height; ++y)
        for (i64 x = 0; x < width; ++x) pixels[y * pitch + x] = plane[y * width + x] != 0;
    // Anticlockwise from the east, as the table has them.
    const i64 around[] = {1, 1 - pitch, -pitch, -1 - pitch, -1, pitch - 1, pitch, pitch + 1};
    const auto neighbourhood = [&](i64 at) {
        int code = 0;
        for (int i = 0; i < 8; ++i) code |= (pixels[at + around[i]] & kSet) << i;
        return code;
    };
    std::vector<i64> queues[2], removed;
    const auto enqueue = [&](i64 at) {
        for (int i = 0; i < 2; ++i)
            if ((pixels[at] & (kSet | waiting(i))) == kSet) pixels[at] |= waiting(i), queues[i].push_back(at);
    };
    for (i64 y = 0; y < height; ++y) {
        for (i64 at = y * pitch; at < y * pitch + width; ++at)
            if (pixels[at] && removable[neighbourhood(at)]) enqueue(at);
        checkpoint(8 * width);
    }
    for (i64 iteration = 0; iteration < max_iterations && !(queues[0].empty() && queues[1].empty()); ++iteration)
        for (int i = 0; i < 2; ++i) {
            removed.clear();
            for (const i64 at : queues[i]) {
                pixels[at] &= u8(~waiting(i));
                if (pixels[at] & kSet && removable[neighbourhood(at)] >> i & 1) removed.push_back(at);
            }
            checkpoint(16 * i64(queues[i].size()));
            queues[i].clear();
            for (const i64 at : removed) pixels[at] = 0;
            for (const i64 at : removed)
                for (const i64 step : around) enqueue(at + step);
        }
    for (i64 y = 0; y < height; ++y)
        for (i64 x = 0; x < width; ++x) plane[y * width + x] = pixels[y * pitch + x] & kSet;
}

}  // namespace

void thin(const Planes& planes, const u8* removable, i64 max_iterations) {
    parallel_for(planes.threads, planes.count, [&](i64 index) {
        thin_plane(planes.data + index * planes.height * planes.width, planes.height, planes.width, removable,
                   max_iterations);
    });
}

}  // namespace gpufilt
