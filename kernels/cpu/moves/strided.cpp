#include "moves/strided.hpp"

#include "moves/gather.hpp"

namespace gpufilt {
namespace {

constexpr i64 kNearBytes = 32, kRowsInABand = 64;

// Within each group, the elements of one half of two vectors in turn.
template <class T, int Half, int... I>
ALWAYS_INLINE Vec<T> interleaved(Vec<T> a, Vec<T> b, std::integer_sequence<int, I...>) {
    constexpr int n = kGroupBytes / sizeof(T);
    return shuffled<(I / n * n + Half * n / 2 + I % n / 2 + I % 2 * kLanes<T>)...>(a, b);
}

// Row r of the result is element r of each of the source's rows.
template <class T> void transpose(const char* from, i64 from_stride, char* to, i64 to_stride, i64 rows, i64 length) {
    constexpr int n = kGroupBytes / sizeof(T), each = kCacheLine / sizeof(T);
    constexpr auto lanes = std::make_integer_sequence<int, kLanes<T>>{};
    if (rows < n || length < kLanes<T>) {
        for (i64 row = 0; row < rows; ++row)
            for (i64 x = 0; x < length; ++x)
                std::memcpy(to + row * to_stride + x * sizeof(T), from + x * from_stride + row * sizeof(T), sizeof(T));
        return;
    }
    for_blocks<kLanes<T>>(length, [&](i64 x) INLINED {
        for (i64 next = x + kLanes<T>; next < std::min(x + 2 * kLanes<T>, length); ++next)
            for (i64 row = 0; row < rows; row += each)
                __builtin_prefetch(from + next * from_stride + row * sizeof(T), 0, 2);
        for_blocks<n>(rows, [&](i64 row) INLINED {
            Vec<T> square[2][n];
            unrolled<n>([&](int i) INLINED {
                square[0][i] = Vec<T>(load_groups(from + (x + i) * from_stride + row * sizeof(T), n * from_stride));
            });
            constexpr int rounds = __builtin_ctz(n);
            unrolled<rounds>([&](int round) INLINED {
                unrolled<n / 2>([&](int i) INLINED {
                    const Vec<T> a = square[round % 2][i], b = square[round % 2][i + n / 2];
                    square[1 - round % 2][2 * i] = interleaved<T, 0>(a, b, lanes);
                    square[1 - round % 2][2 * i + 1] = interleaved<T, 1>(a, b, lanes);
                });
            });
            unrolled<n>([&](int i) INLINED {
                std::memcpy(to + (row + i) * to_stride + x * sizeof(T), &square[rounds % 2][i], kVectorBytes);
            });
        });
    });
}

// Pixels of three channels move as four, but for those at the ends of rows, here and in the source.
template <int Bytes>
void transpose_pixels(const char* from, i64 from_stride, char* to, i64 to_stride, i64 rows, i64 length) {
    constexpr int moved = Bytes % 3 ? Bytes : Bytes / 3 * 4, width = 16;
    for (i64 first = 0; first < length; first += width) {
        for (i64 x = first + width; x < std::min(first + 2 * width, length); ++x)
            for (i64 at = 0; at < rows * Bytes; at += kCacheLine) __builtin_prefetch(from + x * from_stride + at, 0, 2);
        for (i64 row = 0; row < rows; ++row) {
            const char* const source = from + first * from_stride + row * Bytes;
            char* const target = to + row * to_stride + first * Bytes;
            if (first + width < length && row + 1 < rows)
                unrolled<width>([&](int x)
                                    INLINED { std::memcpy(target + x * Bytes, source + x * from_stride, moved); });
            else
                for (i64 x = 0; x < std::min<i64>(width, length - first); ++x)
                    std::memcpy(target + x * Bytes, source + x * from_stride, Bytes);
        }
    }
}

using Transpose = decltype(&transpose<u8>);

Transpose transpose_for(i64 bytes) {
    switch (bytes) {
        case 1: return transpose<u8>;
        case 2: return transpose<u16>;
        case 4: return transpose<u32>;
        case 8: return transpose<u64>;
        case 3: return transpose_pixels<3>;
        case 6: return transpose_pixels<6>;
        case 12: return transpose_pixels<12>;
        case 16: return transpose_pixels<16>;
        default: return nullptr;
    }
}

// `unit` is the source's stride from one of the result's rows to the next, and the size of its elements.
void transpose(const char* from, i64 from_stride, i64 unit, char* to, i64 to_stride, i64 rows, i64 length) {
    if (unit < 0) from += (rows - 1) * unit, to += (rows - 1) * to_stride, to_stride = -to_stride;
    transpose_for(std::abs(unit))(from, from_stride, to, to_stride, rows, length);
    checkpoint(rows * length);
}

}  // namespace

bool try_copy_strided(const View& from, const View& to, const Box& box, std::size_t row_axis, i64 size) {
    const i64 length = box[row_axis].length, stride = from.strides[row_axis];
    Box pixel = box;
    std::fill_n(pixel.begin(), row_axis + 1, Range{0, 1});
    std::vector<i64> channels;
    bool is_one_piece = true;
    Counter channel(pixel, pixel.size());
    do {
        is_one_piece &= channel.offset(from.strides) == i64(channels.size()) * size;
        channels.push_back(channel.offset(from.strides));
    } while (channel.advance());
    const i64 count = i64(channels.size()), bytes = count * size;
    if (length < kGroupBytes || (is_one_piece && (stride == bytes || stride == 0))) return false;

    if (std::abs(stride) <= kNearBytes) {
        const Gatherer gatherer(channels, size, stride);
        if (!gatherer.has_pattern()) return false;
        Counter rows(box, row_axis);
        do gatherer.copy(from.data + rows.offset(from.strides), to.data + rows.offset(to.strides), length);
        while (rows.advance());
        return true;
    }

    const i64 unit = is_one_piece ? bytes : size;
    std::size_t axis = 0;
    while (axis < row_axis && (std::abs(from.strides[axis]) != unit || box[axis].length == 1)) ++axis;
    if (axis == row_axis || !transpose_for(unit)) return false;
    Box others = box;
    const i64 height = std::exchange(others[axis].length, 1), step = from.strides[axis], to_step = to.strides[axis];
    // Channels that lie apart are transposed one by one into planes, and gathered from those.
    const i64 width = std::min<i64>(length, 512);
    const Rows<char> planes(is_one_piece ? 0 : count * kRowsInABand, width * size);
    std::vector<i64> starts(is_one_piece ? 1 : count);
    for (std::size_t c = 0; c < starts.size(); ++c) starts[c] = c * kRowsInABand * planes.pitch();
    const Gatherer gatherer(starts, size, size);
    Counter outer(others, row_axis);
    do {
        const char* const source = from.data + outer.offset(from.strides);
        char* const target = to.data + outer.offset(to.strides);
        const i64 band = is_one_piece ? std::max(kRowsInABand, 4 * kCacheLine / unit) : kRowsInABand;
        for (i64 y = 0; y < height; y += band) {
            const i64 rows = std::min(band, height - y);
            if (is_one_piece) transpose(source + y * step, stride, step, target + y * to_step, to_step, rows, length);
            for (i64 x = 0; !is_one_piece && x < length; x += width) {
                const i64 pixels = std::min(width, length - x);
                for (i64 c = 0; c < count; ++c)
                    transpose(source + y * step + x * stride + channels[c], stride, step, planes[0] + starts[c],
                              planes.pitch(), rows, pixels);
                for (i64 row = 0; row < rows; ++row)
                    gatherer.copy(planes[row], target + (y + row) * to_step + x * bytes, pixels);
            }
        }
    } while (outer.advance());
    return true;
}

}  // namespace gpufilt
