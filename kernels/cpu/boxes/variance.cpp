// The variance over a box. Every sum is of differences from a pixel inside its own window, so a large
// offset takes no digits, a flat window gives exactly 0, and float32 is enough.
//
// Down the columns, a band of rows takes its differences from a row that all its windows hold. Along a
// row, spans of columns are merged into longer ones (Chan, Golub and LeVeque), about their first column's pixel.
#include "base/kernels.hpp"
#include "boxes/box_cover.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr i64 kBand = 4;

// For the span that starts at each element: its mean less that element's centre, and its squares about that mean.
template <class T> struct Spans {
    T *offsets, *scatters;
};

template <class T> struct Sums {
    Vec<T> plain{}, squared{};

    ALWAYS_INLINE void add(Vec<T> difference) { plain += difference, squared += difference * difference; }
};

template <class T, int Height> void reduce_band(const T* const* rows, i64 size, const Spans<T>* out, i64 length) {
    const T share = T(1) / T(size);
    for (i64 x = 0; x < length; x += kLanes<T>) {
        const Vec<T> centre = load(rows[Height - 1] + x);
        Sums<T> own[Height], even, odd, entered;
        i64 i = Height;
        for (; i + 1 < size; i += 2) even.add(load(rows[i] + x) - centre), odd.add(load(rows[i + 1] + x) - centre);
        if (i < size) even.add(load(rows[i] + x) - centre);
        own[Height - 1] = {even.plain + odd.plain, even.squared + odd.squared};
        unrolled<Height - 1>([&](int i) INLINED {
            const int row = Height - 2 - i;
            (own[row] = own[row + 1]).add(load(rows[row] + x) - centre);
        });
        unrolled<Height>([&](int row) INLINED {
            if (row) entered.add(load(rows[size - 1 + row] + x) - centre);
            const Vec<T> sum = row ? own[row].plain + entered.plain : own[row].plain, offset = sum * share;
            store(out[row].offsets + x, offset);
            store(out[row].scatters + x, (row ? own[row].squared + entered.squared : own[row].squared) - sum * offset);
        });
    }
}

// A span among those that are merged, which starts `shift` elements on and holds `count` values.
template <class T> struct Part {
    Spans<T> spans;
    i64 shift;
    T count;
};

// Calls finish(x, offsets, scatters) for each vector.
template <class T, class F>
ALWAYS_INLINE void merge(const T* centres, const std::vector<Part<T>>& parts, i64 length, F finish) {
    constexpr int lanes = kLanes<T>, vectors = 3;
    T count = 0;
    for (const Part<T>& part : parts) count += part.count;
    const T share = 1 / count;
    const Part<T>*const first = parts.data(), *const end = first + parts.size();
    for_blocks<vectors * lanes>(length, [&](i64 x) INLINED {
        Vec<T> centre[vectors], sum[vectors], squares[vectors];
        unrolled<vectors>([&](int v) INLINED {
            const Vec<T> offset = load(first->spans.offsets + x + v * lanes);
            centre[v] = load(centres + x + v * lanes), sum[v] = first->count * offset;
            squares[v] = load(first->spans.scatters + x + v * lanes) + sum[v] * offset;
        });
        for (const Part<T>* part = first + 1; part < end; ++part)
            unrolled<vectors>([&](int v) INLINED {
                const i64 at = x + part->shift + v * lanes;
                const Vec<T> step = load(centres + at) - centre[v] + load(part->spans.offsets + at);
                const Vec<T> weighted = part->count * step;
                sum[v] += weighted, squares[v] += load(part->spans.scatters + at) + weighted * step;
            });
        unrolled<vectors>([&](int v) INLINED {
            const Vec<T> offset = sum[v] * share;
            finish(x + v * lanes, offset, squares[v] - sum[v] * offset);
        });
    });
}

template <class T> void filter_tile(const Frame& frame, const Tile& tile, const Cover& cover, bool root) {
    const i64 size = frame.y.size, height = size < kBand ? 1 : kBand, channels = frame.channels;
    Ring<T> ring(frame, tile, size + height - 1);
    const Writer<T> writer(frame, tile, 24);
    const i64 length = ring.reader.length();
    const Rows<T> scratch(2 * (kBand + cover.levels), length);
    std::vector<Spans<T>> spans;
    for (i64 i = 0; i < kBand + cover.levels; ++i) spans.push_back({scratch[2 * i], scratch[2 * i + 1]});
    std::vector<Part<T>> parts;
    const T share = T(1) / T(size * frame.x.size);
    for (i64 y = 0; y < tile.rows; ++y) {
        if (y % height == 0) {
            ring.advance(y, size + height - 1);
            (height == 1 ? reduce_band<T, 1> : reduce_band<T, kBand>)(ring.rows(), size, spans.data(), length);
        }
        const T* const centres = ring.rows()[height - 1];
        const auto add_part = [&](i64 level, i64 x) {
            parts.push_back({spans[level ? kBand + level - 1 : y % height], x * channels, T(size * cover.span(level))});
        };
        for (i64 level = 0; level < cover.levels; ++level, parts.clear()) {
            for (i64 i = 0; i < cover.radix; ++i) add_part(level, i * cover.span(level));
            merge(centres, parts, length - (cover.span(level + 1) - 1) * channels,
                  [to = spans[kBand + level]](i64 x, Vec<T> offset, Vec<T> scatter)
                      INLINED { store(to.offsets + x, offset), store(to.scatters + x, scatter); });
        }
        for (const auto [level, x] : cover.spans) add_part(level, x);
        merge(centres, parts, writer.length,
              [out = writer.line(y), share, root](i64 x, Vec<T>, Vec<T> scatter) INLINED {
                  const Vec<T> variance = greater(Vec<T>{}, scatter * share);
                  store(out + x, root ? square_root<T>(variance) : variance);
              });
        parts.clear();
        writer.commit(y);
    }
}

}  // namespace

int box_variance(const Frame& frame, bool root, bool precise) {
    if (!precise && try_variance_by_running_sums(frame, root)) return 0;
    const Cover cover = cover_of(frame.x.size, false);
    return with_real_type(precise, [&](auto real) {
        const Tiling tiling{strip_pixels(frame, frame.y.size + 4 * kBand, sizeof real), kBand, 24 + frame.y.size};
        return for_tiles(frame, tiling,
                         [&](const Tile& tile) { filter_tile<decltype(real)>(frame, tile, cover, root); });
    });
}

}  // namespace gpufilt
