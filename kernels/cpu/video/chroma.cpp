// Rows pass through scratch, whose slack lets every loop run on whole vectors.
#include "video/chroma.hpp"

#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr int kStep = kLanes<float>;

template <class T, class F> ALWAYS_INLINE void fill_rounded(T* row, i64 width, F value_at) {
    for (i64 x = 0; x < width; x += 4 * kStep) {
        Vec<float> values[4];
        unrolled<4>([&](int v) INLINED { values[v] = value_at(x + v * kStep); });
        store_rounded(row + x, values);
    }
}

template <class T>
void interleave(T* __restrict pixels, const T* __restrict r, const T* __restrict g, const T* __restrict b, i64 width) {
    for (i64 x = 0; x < width; ++x) pixels[3 * x] = r[x], pixels[3 * x + 1] = g[x], pixels[3 * x + 2] = b[x];
}

template <class T> void deal(const T* __restrict pixels, T* __restrict r, T* __restrict g, T* __restrict b, i64 width) {
    for (i64 x = 0; x < width; ++x) r[x] = pixels[3 * x], g[x] = pixels[3 * x + 1], b[x] = pixels[3 * x + 2];
}

template <class T> void repeat(const T* __restrict samples, T* __restrict row, i64 count) {
    for (i64 x = 0; x < count; ++x) row[2 * x] = row[2 * x + 1] = samples[x];
}

// Four times each block's mean. A block of one row has it twice.
template <class T> void add_blocks(const T* upper, const T* lower, float* __restrict sums, i64 count, i64 across) {
    if (across == 1)
        for (i64 x = 0; x < count; ++x) sums[x] = float(2 * (upper[x] + lower[x]));
    else
        for (i64 x = 0; x < count; ++x)
            sums[x] = float(upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]);
}

// One row of a matrix, on three rows of samples.
template <class T> ALWAYS_INLINE auto mixed(const float* weights, float scale, const Rows<T>& rows, i64 first) {
    return [a = scale * weights[0], b = scale * weights[1], c = scale * weights[2], offset = weights[3],
            r = rows[first], g = rows[first + 1], blue = rows[first + 2]](i64 x) INLINED {
        return offset + a * load_as<float, T>(r, x) + b * load_as<float, T>(g, x) + c * load_as<float, T>(blue, x);
    };
}

}  // namespace

template <class T> void to_rgb(const VideoFrame<T>& frame) {
    const i64 width = frame.width;
    const Rows<T> given(3, width), colors(3, width);
    const Rows<float> tints(3, width);  // What the chroma adds to each colour.
    float matrix[3][4];
    std::memcpy(matrix, frame.matrix, sizeof matrix);
    for (i64 y = 0; y < frame.height; ++y) {
        if (y % frame.down == 0) {
            for (int plane = 1; plane < 3; ++plane) {
                const T* const samples = frame.planes[plane][y / frame.down];
                if (frame.across == 1) std::copy_n(samples, width, given[plane]);
                else repeat(samples, given[plane], divide_up(width, 2));
            }
            const T *const blue = given[1], *const red = given[2];
            float* const rows[] = {tints[0], tints[1], tints[2]};
            for (i64 x = 0; x < width; x += kStep) {
                const Vec<float> u = load_as<float, T>(blue, x), v = load_as<float, T>(red, x);
                unrolled<3>([&](int c)
                                INLINED { store(rows[c] + x, matrix[c][3] + matrix[c][1] * u + matrix[c][2] * v); });
            }
        }
        std::copy_n(frame.planes[0][y], width, given[0]);
        for (int c = 0; c < 3; ++c)
            fill_rounded(colors[c], width, [luma = given[0], tint = tints[c], gain = matrix[c][0]](i64 x) INLINED {
                return load(tint + x) + gain * load_as<float, T>(luma, x);
            });
        interleave(frame.rgb[y], colors[0], colors[1], colors[2], width);
    }
}

template <class T> void from_rgb(const VideoFrame<T>& frame) {
    const i64 width = frame.width, count = width / frame.across;
    const Rows<T> colors(6, width), result(1, width);
    const Rows<float> sums(3, count);
    for (i64 y = 0; y < frame.height; ++y) {
        const i64 first = y % frame.down * 3;
        deal(frame.rgb[y], colors[first], colors[first + 1], colors[first + 2], width);
        fill_rounded(result[0], width, mixed(frame.matrix[0], 1, colors, first));
        std::copy_n(result[0], width, frame.planes[0][y]);
        if ((y + 1) % frame.down) continue;
        for (int c = 0; c < 3; ++c) add_blocks(colors[c], colors[first + c], sums[c], count, frame.across);
        for (int plane = 1; plane < 3; ++plane) {
            const auto chroma = mixed(frame.matrix[plane], 0.25f, sums, 0);
            fill_rounded(result[0], count,
                         [=, top = splat(frame.top)](i64 x) INLINED { return lesser(chroma(x), top); });
            std::copy_n(result[0], count, frame.planes[plane][y / frame.down]);
        }
    }
}

template void to_rgb(const VideoFrame<u8>&);
template void to_rgb(const VideoFrame<u16>&);
template void from_rgb(const VideoFrame<u8>&);
template void from_rgb(const VideoFrame<u16>&);

}  // namespace gpufilt
