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

template <class T> class VarianceFilter : public BandFilter {
public:
    VarianceFilter(const Frame& frame, const Tile& tile, const Cover& cover, bool root)
        : frame_(frame), cover_(cover), root_(root), height_(frame.y.size < kBand ? 1 : kBand),
          ring_(frame, tile, frame.y.span(height_)), writer_(frame, tile, 24),
          scratch_(2 * (kBand + cover.levels), ring_.reader.length()) {
        for (i64 i = 0; i < kBand + cover.levels; ++i) spans_.push_back({scratch_[2 * i], scratch_[2 * i + 1]});
    }

    bool filter_band(i64 first, i64 stop) override {
        const auto reduce = height_ == 1 ? reduce_band<T, 1> : reduce_band<T, kBand>;
        for (i64 top = first; top < stop; top += height_) {
            ring_.advance(top, frame_.y.span(height_));
            reduce(ring_.rows(), frame_.y.size, spans_.data(), ring_.reader.length());
            for (i64 y = top; y < std::min(top + height_, stop); ++y) merge_along(spans_[y - top], y);
        }
        return true;
    }

private:
    void merge_along(Spans<T> columns, i64 y) {
        const i64 size = frame_.y.size, channels = frame_.channels;
        const T* const centres = ring_.rows()[height_ - 1];
        const auto add_part = [&](i64 level, i64 x) {
            parts_.push_back({level ? spans_[kBand + level - 1] : columns, x * channels, T(size * cover_.span(level))});
        };
        for (i64 level = 0; level < cover_.levels; ++level) {
            parts_.clear();
            for (i64 i = 0; i < cover_.radix; ++i) add_part(level, i * cover_.span(level));
            const i64 length = ring_.reader.length() - (cover_.span(level + 1) - 1) * channels;
            merge(centres, parts_, length, [to = spans_[kBand + level]](i64 x, Vec<T> offset, Vec<T> scatter) INLINED {
                store(to.offsets + x, offset);
                store(to.scatters + x, scatter);
            });
        }
        parts_.clear();
        for (const auto [level, x] : cover_.spans) add_part(level, x);
        const T share = T(1) / T(size * frame_.x.size);
        merge(centres, parts_, writer_.length,
              [out = writer_.line(y), share, root = root_](i64 x, Vec<T>, Vec<T> scatter) INLINED {
                  const Vec<T> variance = greater(Vec<T>{}, scatter * share);
                  store(out + x, root ? square_root<T>(variance) : variance);
              });
        writer_.commit(y);
    }

    const Frame& frame_;
    const Cover& cover_;
    const bool root_;
    const i64 height_;
    Ring<T> ring_;
    const Writer<T> writer_;
    const Rows<T> scratch_;
    std::vector<Spans<T>> spans_;
    std::vector<Part<T>> parts_;
};

}  // namespace

Method box_variance(const Frame& frame, bool root, bool precise) {
    if (std::optional<Method> method = precise ? std::nullopt : variance_by_running_sums(frame, root)) return *method;
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const Tiling tiling{strip_pixels(frame, frame.y.size + 4 * kBand, sizeof real), kBand, 24 + frame.y.size};
        return at_risk<T>(method_of<VarianceFilter<T>>(frame, tiling, cover_of(frame.x.size, false), root),
                          Risk::squares);
    });
}

}  // namespace gpufilt
