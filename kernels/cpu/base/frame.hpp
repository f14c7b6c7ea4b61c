// The geometry that every kernel works in: outer axes, rows, and pixels of interleaved channels.
#pragma once

#include <stdexcept>
#include <vector>

#include "base/pool.hpp"
#include "vectors/loops.hpp"

namespace gpufilt {

inline void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(what);
}

enum class Type { boolean, u8, i8, u16, i16, u32, i32, u64, i64, f16, f32, f64 };
enum class Border { reflect, mirror, nearest, wrap, constant, shrink };

constexpr int size_of(Type type) {
    constexpr int sizes[] = {1, 1, 1, 2, 2, 4, 4, 8, 8, 2, 4, 8};
    return sizes[int(type)];
}
constexpr bool is_float(Type type) { return type >= Type::f16; }

// Output i is anchored on input i * step + shift, and sees `size` inputs from `before` that on.
struct Axis {
    i64 length, out_length, size, before, step, stride_bytes, out_stride_bytes, shift;

    i64 span(i64 outputs) const { return (outputs - 1) * step + size; }
    i64 first_input(i64 output) const { return output * step + shift - before; }
    // How many of an output's inputs are inside the image.
    i64 inside(i64 output) const {
        const i64 first = first_input(output);
        return std::min(first + size, length) - std::max<i64>(first, 0);
    }
};

struct Frame {
    const char* in;
    char* out;
    Type in_type, out_type;
    std::vector<Axis> outer;
    Axis y, x;
    i64 channels;
    Border border;
    double fill;    // Outside the image, for arithmetic.
    u64 fill_bits;  // The same in the input's own type, for ranks.
    Threads threads;
    bool is_cached;  // The input is small, or was written a moment ago, so fetching ahead would not pay.
    // Where each row lies from `in` and `out` on, if a pass streams them through a few buffers.
    const i64 *row_offsets = nullptr, *out_row_offsets = nullptr;

    i64 row_offset(i64 row) const { return row_offsets ? row_offsets[row] : row * y.stride_bytes; }
    i64 out_planes() const;
    char* out_plane(i64 plane) const;
    i64 window_planes() const;
    i64 window_elements() const { return window_planes() * y.size * x.size; }
};

// A frame in which up to `depth` consecutive planes of the result are one, whose window is that much deeper.
// The depth is 1 unless the last outer axis is the only one that is filtered.
struct DeepFrame : Frame {
    DeepFrame(const Frame& frame, i64 most_depth);

    // The planes of the plain frame behind one of this: the first, and how many.
    std::pair<i64, i64> planes_of(i64 plane) const;

    i64 depth = 1, plain_length = 1;
};

// A rectangle of one output plane.
struct Tile {
    i64 plane, y, rows, x, pixels;
};

// One element of a footprint.
struct Offset {
    i32 plane, y, x;
};

// The index that stands in for i, or -1 where the border has no pixel to offer.
inline i64 source_index(i64 i, i64 length, Border border) {
    if (i >= 0 && i < length) return i;
    const auto cycle = [i](i64 period) { return (i % period + period) % period; };
    switch (border) {
        case Border::reflect: i = cycle(2 * length); return i < length ? i : 2 * length - 1 - i;
        case Border::mirror: i = length > 1 ? cycle(2 * length - 2) : 0; return i < length ? i : 2 * length - 2 - i;
        case Border::nearest: return i < 0 ? 0 : length - 1;
        case Border::wrap: return cycle(length);
        default: return -1;
    }
}

// Calls redo(x, the window's width inside the image) for the outputs at either end of a row, from
// `first` on, whose windows `shrink` cuts short.
template <class F> void for_shrunk_windows(const Frame& frame, i64 first, i64 pixels, F&& redo) {
    if (frame.border != Border::shrink) return;
    const auto is_redone = [&](i64 x) {
        const i64 width = frame.x.inside(first + x);
        if (width < frame.x.size) redo(x, width);
        return width < frame.x.size;
    };
    i64 begin = 0, end = pixels;
    while (begin < end && is_redone(begin)) ++begin;
    while (begin < end && is_redone(end - 1)) --end;
}

// The input plane behind each plane of the window; null where it is outside.
std::vector<const char*> source_planes(const Frame& frame, i64 out_plane);

std::vector<Offset> offsets_of(const Frame& frame, const u8* footprint);

struct Tiling {
    i64 pixels;          // The widest tile.
    i64 row_multiple;    // Tiles start on multiples of this.
    i64 cost;            // Rough operations per output element.
    bool exact = false;  // Tiles are `pixels` by `row_multiple`, whatever the number of threads.
};

// The widest strip whose `rows` scratch rows stay in the second-level cache.
i64 strip_pixels(const Frame& frame, i64 rows, i64 element_bytes);

// The width of strips that share a row evenly, and are about as wide as the kernel wants them at most.
i64 evened_strip(i64 width, i64 widest);

// Returns the floating-point flags that the tiles raised.
int for_tiles(const Frame& frame, Tiling tiling, const std::function<void(const Tile&)>& body);

}  // namespace gpufilt
