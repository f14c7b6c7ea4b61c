// Keeps the weak ridge pixels that connect to a strong one. Bands are flooded in parallel, then
// the flood crosses their seams on one thread.
#include "base/kernels.hpp"

namespace gpufilt {
namespace {

constexpr u8 kReached = 3;
constexpr i64 kPixelsPerBand = 1 << 18;

class Flood {
public:
    Flood(u8* plane, i64 width, i64 top, i64 bottom) : plane_(plane), width_(width), top_(top), bottom_(bottom) {}

    // Floods from each pixel of a row that has the given value.
    void from_row(i64 y, u8 seed) {
        u8* const row = plane_ + y * width_;
        i64 x = 0;
        for (; x + kVectorBytes <= width_; x += kVectorBytes)
            for (u64 hits = byte_mask(load(row + x) == seed); hits; hits &= hits - 1)
                from_pixel(y, x + __builtin_ctzll(hits));
        for (; x < width_; ++x)
            if (row[x] == seed) from_pixel(y, x);
        checkpoint(width_);
    }

private:
    struct Pixel {
        i64 y, x;
    };

    // Whether any of the eight neighbours is weak, in three loads.
    bool touches_weak(i64 y, i64 x) const {
        if (y == top_ || y + 1 == bottom_ || x == 0 || x + 2 >= width_) return true;
        u32 weak = 0;
        for (const i64 row : {y - 1, y, y + 1}) {
            u32 bytes;
            std::memcpy(&bytes, plane_ + row * width_ + x - 1, 4);
            weak |= bytes & ~(bytes >> 1);
        }
        return weak & 0x010101;
    }

    void from_pixel(i64 start_y, i64 start_x) {
        for (Pixel pixel{start_y, start_x};; pixel = pending_.back(), pending_.pop_back()) {
            if (touches_weak(pixel.y, pixel.x))
                for (i64 y = std::max(pixel.y - 1, top_); y < std::min(pixel.y + 2, bottom_); ++y)
                    for (i64 x = std::max<i64>(pixel.x - 1, 0); x < std::min(pixel.x + 2, width_); ++x)
                        if (plane_[y * width_ + x] == weak_ridge)
                            plane_[y * width_ + x] = kReached, pending_.push_back({y, x});
            if (pending_.empty()) return;
        }
    }

    u8* const plane_;
    const i64 width_, top_, bottom_;
    std::vector<Pixel> pending_;
};

}  // namespace

void hysteresis(const Planes& planes) {
    const i64 height = planes.height, width = planes.width;
    const i64 band_rows = std::max<i64>(kPixelsPerBand / width, 16), bands = divide_up(height, band_rows);
    const auto plane = [&](i64 index) { return planes.data + index * height * width; };
    const auto for_bands = [&](auto&& body) {
        parallel_for(planes.threads, planes.count * bands, [&](i64 task) {
            const i64 top = task % bands * band_rows;
            body(plane(task / bands), top, std::min(top + band_rows, height));
        });
    };
    for_bands([&](u8* data, i64 top, i64 bottom) {
        Flood flood(data, width, top, bottom);
        for (i64 y = top; y < bottom; ++y) flood.from_row(y, strong_ridge);
    });
    parallel_for(planes.threads, planes.count, [&](i64 index) {
        Flood flood(plane(index), width, 0, height);
        for (i64 seam = band_rows; seam < height; seam += band_rows)
            for (const i64 y : {seam - 1, seam})
                for (const u8 seed : {u8(strong_ridge), kReached}) flood.from_row(y, seed);
    });
    for_bands([width](u8* __restrict data, i64 top, i64 bottom) {
        for (i64 i = top * width, end = bottom * width; i < end; ++i) data[i] = data[i] >= strong_ridge;
    });
}

}  // namespace gpufilt
