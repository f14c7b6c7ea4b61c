// The whole pixel whose channel sum is least or greatest in a window. The first in reading order wins a tie.
//
// A tile's candidates are compared with those 1, 2, 4... places on, first along the rows and then down.
// Over a footprint, each of its runs is two such spans that overlap.
#include <cmath>

#include "base/kernels.hpp"
#include "rows/rows.hpp"

namespace gpufilt {
namespace {

constexpr int kPlaceBits = 14;

template <class F> ALWAYS_INLINE void with_colours(i64 channels, F&& body) {
    if (channels == 3) body(std::integral_constant<i64, 3>{});
    else if (channels == 4) body(std::integral_constant<i64, 4>{});
    else body(channels);
}

// A sum of short integers and its place share a word, whose minimum then settles ties too.
class PackedCandidates {
public:
    PackedCandidates(i64 count, bool maximum, bool) : words_(1, count), flip_(maximum ? ~0u << kPlaceBits : 0) {}

    template <class T, class Channels> ALWAYS_INLINE void fill(const T* __restrict row, Channels channels, i64 pixels) {
        u32* __restrict const to = words_[0];
        const u32 flip = flip_;
        for (i64 x = 0; x < pixels; ++x) {
            u32 sum = 0;
            for (i64 c = 0; c < channels; ++c) sum += row[x * channels + c];
            to[x] = ((sum << kPlaceBits) ^ flip) + u32(x);
        }
    }

    // The first `count` become the better of `own` and `rival`, each from some place on.
    void choose(const PackedCandidates& own, i64 from, const PackedCandidates& rival, i64 rival_from, i64 count) {
        const u32 *const a = own.words_[0] + from, *const b = rival.words_[0] + rival_from;
        u32* const to = words_[0];
        for (i64 i = 0; i < count; i += kLanes<u32>) store(to + i, lesser(load(a + i), load(b + i)));
    }

    ALWAYS_INLINE i64 winner(i64 place) const { return words_[0][place] & ((1 << kPlaceBits) - 1); }

private:
    Rows<u32> words_;
    const u32 flip_;
};

class RealCandidates {
public:
    RealCandidates(i64 count, bool maximum, bool omit_nan)
        : keys_(1, count), places_(1, count), sign_(maximum ? -1 : 1), nan_(omit_nan ? INFINITY : -INFINITY) {}

    template <class T, class Channels> ALWAYS_INLINE void fill(const T* __restrict row, Channels channels, i64 pixels) {
        double* __restrict const keys = keys_[0];
        i64* __restrict const places = places_[0];
        const double sign = sign_, nan = nan_;
        for (i64 x = 0; x < pixels; ++x) {
            double sum = row[x * channels];
            for (i64 c = 1; c < channels; ++c) sum += row[x * channels + c];
            keys[x] = sum == sum ? sign * sum : nan, places[x] = x;
        }
    }

    void choose(const RealCandidates& own, i64 from, const RealCandidates& rival, i64 rival_from, i64 count) {
        const double *const a = own.keys_[0] + from, *const b = rival.keys_[0] + rival_from;
        const i64 *const at_a = own.places_[0] + from, *const at_b = rival.places_[0] + rival_from;
        double* const keys = keys_[0];
        i64* const places = places_[0];
        for (i64 i = 0; i < count; i += kLanes<double>) {
            const Vec<double> first = load(a + i), second = load(b + i);
            const Vec<i64> here = load(at_a + i), there = load(at_b + i);
            store(places + i, second < first ? there : first < second ? here : lesser(here, there));
            store(keys + i, lesser(second, first));
        }
    }

    ALWAYS_INLINE i64 winner(i64 place) const { return places_[0][place]; }

private:
    Rows<double> keys_;
    Rows<i64> places_;
    const double sign_, nan_;
};

template <class Candidates> void choose_in_box(Candidates& all, const Frame& frame, i64 pitch, i64 count) {
    for (const auto& [size, unit] : {std::pair{frame.x.size, i64(1)}, {frame.y.size, pitch}})
        for (i64 span = 1; span < size; span *= 2) {
            const i64 distance = std::min(span, size - span) * unit;
            all.choose(all, 0, all, distance, count - distance);
        }
}

// The runs come from the shortest to the longest.
template <class Candidates> void choose_in_runs(Candidates& all, const std::vector<Run>& runs, i64 pitch, i64 count,
                                                Candidates& best, i64 outputs) {
    i64 span = 1;
    for (const Run& run : runs) {
        for (; 2 * span <= run.length; span *= 2) all.choose(all, 0, all, span, count - span);
        const i64 first = run.y * pitch + run.x, last = first + run.length - span;
        if (&run == runs.data()) {
            best.choose(all, first, all, last, outputs);
            continue;
        }
        best.choose(best, 0, all, first, outputs);
        if (last > first) best.choose(best, 0, all, last, outputs);
        checkpoint(outputs);
    }
}

template <class T> void filter_strip(const Frame& frame, const Tile& strip, i64 side, const std::vector<Run>& runs,
                                     bool maximum, bool omit_nan) {
    const i64 rows = frame.y.span(strip.rows), pitch = frame.x.span(side), outputs = (strip.rows - 1) * pitch + side;
    std::conditional_t<std::is_floating_point_v<T>, RealCandidates, PackedCandidates> all(rows * pitch, maximum,
                                                                                          omit_nan),
        best(runs.empty() ? 0 : outputs, maximum, omit_nan);
    const auto& candidates = runs.empty() ? all : best;
    const Rows<T> image(1, rows * pitch * frame.channels), results(1, side * frame.channels);
    for (i64 left = 0; left < strip.pixels; left += side) {
        const Tile tile{strip.plane, strip.y, strip.rows, strip.x + left, std::min(side, strip.pixels - left)};
        Reader<T> reader(frame, tile);
        const Writer<T> writer(frame, tile, 0, 0, 0);
        T* const pixels = image[0];
        for (i64 y = 0; y < rows; ++y) reader.read(0, y, pixels + y * pitch * frame.channels);
        with_colours(frame.channels, [&](auto channels) INLINED { all.fill(pixels, channels, rows * pitch); });
        if (runs.empty()) choose_in_box(all, frame, pitch, rows * pitch);
        else choose_in_runs(all, runs, pitch, rows * pitch, best, outputs);
        for (i64 y = 0; y < tile.rows; ++y) {
            // Three channels move as four, of which the next pixel overwrites the last.
            with_colours(frame.channels, [&, to = results[0], count = tile.pixels](auto channels) INLINED {
#pragma GCC unroll 4
                for (i64 x = 0; x < count; ++x)
                    std::memcpy(to + x * channels, pixels + candidates.winner(y * pitch + x) * channels,
                                (channels == 3 ? 4 : channels) * sizeof(T));
            });
            writer.write(y, results[0]);
        }
        checkpoint(32 * rows * pitch);
    }
}

}  // namespace

bool has_extreme_pixels(Type type, i64 height, i64 width, i64 channels) {
    const bool is_packed = (type == Type::u8 && channels <= 64) || (type == Type::u16 && channels <= 4);
    return (is_packed || type == Type::f32 || type == Type::f64) && std::max(height, width) <= 96;
}

void extreme_pixels(const Frame& frame, const std::vector<Run>& runs, bool maximum, bool omit_nan) {
    const i64 rows = evened(frame.y.out_length, std::clamp<i64>(3 * frame.y.size, 24, 129 - frame.y.size));
    const i64 places = std::clamp<i64>(64 * frame.y.size * frame.x.size, 1 << (kPlaceBits - 2), 1 << kPlaceBits);
    const i64 side = evened(frame.x.out_length, std::max<i64>(places / frame.y.span(rows), 128) - frame.x.size + 1);
    static constexpr decltype(&filter_strip<u8>) by_size[] = {filter_strip<u8>, filter_strip<u16>, filter_strip<float>,
                                                              filter_strip<double>};
    for_tiles(frame, {16 * side, rows, 32, true}, [&](const Tile& strip) {
        by_size[__builtin_ctz(size_of(frame.in_type))](frame, strip, side, runs, maximum, omit_nan);
    });
}

}  // namespace gpufilt
