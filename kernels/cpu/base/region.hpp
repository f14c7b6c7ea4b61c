// Boxes of an array, and where they lie in memory.
#pragma once

#include "base/frame.hpp"
#include "base/small_vector.hpp"

namespace gpufilt {

using Shape = SmallVector<i64>;

// Indices start to start + length - 1. It may run past the axis's end and on from its beginning,
// which is what a tile at the edge needs under `wrap`.
struct Range {
    i64 start, length;

    i64 stop() const { return start + length; }
    bool operator==(const Range& other) const { return start == other.start && length == other.length; }
};
using Box = SmallVector<Range>;

inline i64 modulo(i64 i, i64 n) { return i >= 0 && i < n ? i : (i % n + n) % n; }

inline Box whole_box(const Shape& shape) {
    Box box(shape.size());
    for (std::size_t axis = 0; axis < shape.size(); ++axis) box[axis] = {0, shape[axis]};
    return box;
}

// The shortest range that holds both, on an axis of length n.
inline Range united(Range a, Range b, i64 n) {
    const i64 from_a = std::max(a.length, modulo(b.start - a.start, n) + b.length);
    const i64 from_b = std::max(b.length, modulo(a.start - b.start, n) + a.length);
    if (std::min(from_a, from_b) >= n) return {0, n};
    return from_a <= from_b ? Range{a.start, from_a} : Range{b.start, from_b};
}

// The pixels that stand at positions first to stop - 1, with those between them and the edge that
// they are mirrored at. Empty if the border has none to offer.
inline Range pixels_behind(i64 first, i64 stop, i64 n, Border border) {
    if (first >= 0 && stop <= n) return {first, stop - first};
    if (border == Border::wrap) return stop - first >= n ? Range{0, n} : Range{modulo(first, n), stop - first};
    i64 low = first, high = stop;
    if (border == Border::nearest) low = std::min(low, n - 1), high = std::max<i64>(high, 1);
    if (border < Border::nearest) low = std::min(low, 2 * n - stop - 1), high = std::max(high, 1 - first);
    low = std::max<i64>(low, 0), high = std::min(high, n);
    return {low, std::max<i64>(high - low, 0)};
}

// A row is the axes from this one on: the last long axis, and the short ones, such as channels, after
// it. Rows are contiguous wherever a stage reads or writes, and the short axes are never split.
constexpr i64 kShortAxes = 64;
inline std::size_t row_axis_of(const Shape& shape) {
    std::size_t axis = shape.size() - 1;
    for (i64 elements = shape[axis]; axis > 0 && elements <= kShortAxes;) elements *= shape[--axis];
    return axis;
}

// Memory from a box's first element on. Strides are in bytes.
struct View {
    char* data = nullptr;
    Shape strides;

    bool has_packed_rows(const Shape& shape, Type type) const {
        i64 stride = size_of(type);
        bool is_packed = std::uintptr_t(data) % stride == 0;
        for (std::size_t axis = shape.size(), row = row_axis_of(shape); axis-- > 0; stride *= shape[axis])
            is_packed &=
                shape[axis] == 1 || (axis < row ? strides[axis] % size_of(type) == 0 : strides[axis] == stride);
        return is_packed;
    }
};

// Counts through the first `axes` axes of a box.
class Counter {
public:
    Counter(const Box& box, std::size_t axes) : box_(box), index(axes) {}

    i64 offset(const Shape& strides) const {
        i64 bytes = 0;
        for (std::size_t axis = 0; axis < index.size(); ++axis) bytes += index[axis] * strides[axis];
        return bytes;
    }
    bool advance() {
        for (std::size_t axis = index.size(); axis-- > 0; index[axis] = 0)
            if (++index[axis] < box_[axis].length) return true;
        return false;
    }

private:
    const Box& box_;

public:
    Shape index;
};

// An element of 1, 2, 4 or 8 bytes, `count` times.
inline void repeat(char* to, const void* element, i64 size, i64 count) {
    with_word(size, [&](auto word) {
        std::memcpy(&word, element, sizeof word);
        using Word = decltype(word);
        const auto with = [&](auto words) {
            for_blocks<sizeof words>(count * sizeof word,
                                     [&](i64 x) INLINED { std::memcpy(to + x, &words, sizeof words); });
        };
        if (count >= kLanes<Word>) with(splat(word));
        else if (count * sizeof word >= 16) with(word - Vec<Word, 16>{});
        else if (count) with(word);
    });
}

inline i64 elements_from(const Box& box, std::size_t axis) {
    i64 elements = 1;
    for (; axis < box.size(); ++axis) elements *= box[axis].length;
    return elements;
}

}  // namespace gpufilt
