#include "base/frame.hpp"

#include <unistd.h>

namespace gpufilt {
namespace {

i64 second_level_cache_bytes() {
#if defined(_SC_LEVEL2_CACHE_SIZE)
    if (const long bytes = sysconf(_SC_LEVEL2_CACHE_SIZE); bytes > 0) return std::clamp<i64>(bytes, 512 << 10, 1 << 20);
#endif
    return 512 << 10;
}

const i64 kStripBytes = second_level_cache_bytes() * 7 / 16;
constexpr i64 kLongestRowBytes = 16 << 10;
constexpr i64 kOperationsPerTask = 1 << 19;  // Less is not worth waking a thread for.
constexpr i64 kTasksPerThread = 8;
constexpr i64 kRowsPerHaloRow = 6;

}  // namespace

i64 Frame::out_planes() const {
    i64 planes = 1;
    for (const Axis& axis : outer) planes *= axis.out_length;
    return planes;
}

char* Frame::out_plane(i64 plane) const {
    char* start = out;
    for (auto axis = outer.rbegin(); axis != outer.rend(); plane /= axis++->out_length)
        start += plane % axis->out_length * axis->out_stride_bytes;
    return start;
}

i64 Frame::window_planes() const {
    i64 planes = 1;
    for (const Axis& axis : outer) planes *= axis.size;
    return planes;
}

DeepFrame::DeepFrame(const Frame& frame, i64 most_depth) : Frame(frame) {
    if (window_planes() == 1 || outer.back().size < window_planes()) return;
    Axis& z = outer.back();
    plain_length = z.out_length, depth = evened(z.out_length, most_depth);
    z.size += depth - 1, z.step = depth, z.out_length = divide_up(z.out_length, depth);
}

std::pair<i64, i64> DeepFrame::planes_of(i64 plane) const {
    const i64 groups = divide_up(plain_length, depth), first = plane % groups * depth;
    return {plane / groups * plain_length + first, std::min(depth, plain_length - first)};
}

std::vector<const char*> source_planes(const Frame& frame, i64 out_plane) {
    std::vector<const char*> planes(frame.window_planes(), frame.in);
    for (std::size_t plane = 0; plane < planes.size(); ++plane) {
        i64 position = out_plane, tap = plane;
        for (auto axis = frame.outer.rbegin(); axis != frame.outer.rend() && planes[plane]; ++axis) {
            const i64 wanted = axis->first_input(position % axis->out_length) + tap % axis->size;
            const i64 index = source_index(wanted, axis->length, frame.border);
            planes[plane] = index < 0 ? nullptr : planes[plane] + index * axis->stride_bytes;
            position /= axis->out_length;
            tap /= axis->size;
        }
    }
    return planes;
}

std::vector<Offset> offsets_of(const Frame& frame, const u8* footprint) {
    std::vector<Offset> offsets;
    for (i32 plane = 0, planes = i32(frame.window_planes()); plane < planes; ++plane)
        for (i32 y = 0; y < frame.y.size; ++y)
            for (i32 x = 0; x < frame.x.size; ++x)
                if (*footprint++) offsets.push_back({plane, y, x});
    return offsets;
}

i64 strip_pixels(const Frame& frame, i64 rows, i64 element_bytes) {
    const i64 row_bytes = std::clamp<i64>(kStripBytes / rows, kSlackBytes, kLongestRowBytes);
    const i64 pixels = row_bytes / (element_bytes * frame.channels * frame.x.step);
    // A strip much narrower than the window would be mostly halo.
    return std::max<i64>({pixels, 6 * (frame.x.size - 1), 1});
}

i64 evened_strip(i64 width, i64 widest) { return std::min(width, round_up(evened(width, widest), kCacheLine)); }

int for_tiles(const Frame& frame, Tiling tiling, const std::function<void(const Tile&)>& body) {
    const i64 planes = frame.out_planes(), height = frame.y.out_length, width = frame.x.out_length;
    const i64 operations = i64(std::min(1e18, double(planes * height * width * frame.channels) * double(tiling.cost)));
    const i64 threads = frame.threads.count, worthwhile = std::max<i64>(operations / kOperationsPerTask, 1);

    i64 pixels = tiling.pixels, rows = tiling.row_multiple;
    if (!tiling.exact) {
        pixels = evened_strip(width, pixels);
        const i64 columns = planes * divide_up(width, pixels);
        // Enough bands to keep every thread busy; more, for balance, while their halos stay cheap.
        const i64 needed = divide_up(std::min(threads, worthwhile), columns);
        const i64 wanted = threads == 1 ? 1 : divide_up(std::min(threads * kTasksPerThread, worthwhile), columns);
        i64 bands = std::max(needed, std::min(wanted, height / (kRowsPerHaloRow * frame.y.size)));
        if (bands > threads) bands -= bands % threads;
        else if (columns % threads && columns < 4 * threads && worthwhile > columns) bands = threads;
        rows = round_up(divide_up(height, bands), tiling.row_multiple);
    }
    const i64 strips = divide_up(width, pixels), bands = divide_up(height, rows), tiles = planes * bands * strips;
    const i64 per_task = divide_up(tiles, worthwhile);
    return parallel_for(frame.threads, divide_up(tiles, per_task), [&](i64 task) {
        for (i64 i = task * per_task; i < std::min(tiles, (task + 1) * per_task); ++i) {
            const i64 x = i % strips * pixels, y = i / strips % bands * rows;
            body({i / (strips * bands), y, std::min(rows, height - y), x, std::min(pixels, width - x)});
        }
    });
}

}  // namespace gpufilt
