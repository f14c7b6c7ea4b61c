// Ranks for any type, footprint and border. A tile's values are replaced by their places in
// sorted order; the window then snakes over the tile as a set of places (Huang's method), and
// each step touches only the window's edge.
#include <cmath>

#include "base/kernels.hpp"
#include "ranks/order.hpp"
#include "rows/rows.hpp"
#include "vectors/loops.hpp"

namespace gpufilt {
namespace {

constexpr u32 kBlock = 64;  // Places that one mask covers.
constexpr u32 kPlacesPerGroup = 1024;
constexpr i64 kTilesPerTask = 8;

// Where elements enter and leave as the window moves by one pixel, relative to the old position.
struct Edge {
    std::vector<i32> entering, leaving;
};

struct Shape {
    Shape(const Frame& frame, const u8* footprint) {
        const i64 height = frame.y.size, width = frame.x.size;
        const auto offsets = offsets_of(frame, footprint);
        // Tiles about twice the window's size balance the sort of the halo against longer searches,
        // until their places outgrow the second-level cache.
        const auto side = [](i64 size, i64 least, i64 length) {
            return divide_up(length, divide_up(length, std::max({least, size, std::min<i64>(2 * size, 112)})));
        };
        rows = side(height, 40, frame.y.out_length);
        pixels = side(width, 1600 / rows, frame.x.out_length);
        pitch = frame.x.span(pixels);
        plane = pitch * frame.y.span(rows);
        elements = plane * frame.window_planes();
        if (elements > kHighest<i32> / 2) throw std::bad_alloc();
        const auto holds = [&](i64 p, i64 y, i64 x) {
            return y >= 0 && y < height && x >= 0 && x < width && footprint[(p * height + y) * width + x];
        };
        Edge down, right;
        for (const auto [p, y, x] : offsets) {
            const i32 at = i32(p * plane + y * pitch + x);
            all.push_back(at);
            if (!holds(p, y + 1, x)) down.entering.push_back(at + i32(pitch));
            if (!holds(p, y - 1, x)) down.leaving.push_back(at);
            if (!holds(p, y, x + 1)) right.entering.push_back(at + 1);
            if (!holds(p, y, x - 1)) right.leaving.push_back(at);
        }
        snakes_down = rows > 1 && down.leaving.size() <= right.leaving.size();
        along = snakes_down ? down : right;
        aside = snakes_down ? right : down;
        centre = frame.y.before * pitch + frame.x.before;
        i64 planes_per_step = plane;
        for (auto axis = frame.outer.rbegin(); axis != frame.outer.rend(); planes_per_step *= axis->size, ++axis)
            centre += axis->before * planes_per_step;
    }

    i64 rows, pixels, pitch, plane, elements, centre;
    bool snakes_down;
    std::vector<i32> all;
    Edge along, aside;
};

// Places run: numbers in ascending order, then NaNs, then one place for all that is outside.
template <class Key> struct Ranking {
    explicit Ranking(const Shape& shape)
        : keys(shape.elements), order(shape.elements), places(shape.elements), present(1, shape.elements + 2 * kBlock) {
    }

    std::vector<Key> keys;
    std::vector<u32> order, places;
    Rows<i8> present;
    u32 numbers = 0, inside = 0;
    bool has_gaps = false;
    Sorter sorter;

    void build(const Frame& frame, const Tile& tile, const Shape& shape, const Reader<Key>& reader,
               const Rows<Key>& image, i64 channel) {
        const i64 rows = frame.y.span(tile.rows), pixels = frame.x.span(tile.pixels), channels = frame.channels;
        const bool shrink = frame.border == Border::shrink;
        i64 begin = 0, end = pixels;
        while (shrink && begin < end && reader.column_is_outside(begin)) ++begin;
        while (shrink && begin < end && reader.column_is_outside(end - 1)) --end;
        u32* next = order.data();
        for (i64 p = 0; p < reader.planes(); ++p)
            for (i64 y = 0; y < rows; ++y) {
                if (shrink && reader.row_is_outside(p, y)) continue;
                const Key* from = image[p * rows + y] + channel;
                const i64 first = p * shape.plane + y * shape.pitch;
                for (i64 x = begin; x < end; ++x) keys[first + x] = from[x * channels], *next++ = u32(first + x);
            }
        numbers = inside = u32(next - order.data());
        if (reader.saw_nan)
            numbers =
                u32(std::partition(order.data(), next, [&](u32 i) { return keys[i] != kHighest<Key>; }) - order.data());
        has_gaps = numbers < reader.planes() * rows * pixels;
        sorter.sort(keys.data(), order.data(), numbers);
        if (has_gaps) std::fill(places.begin(), places.end(), inside);
        for (u32 place = 0; place < inside; ++place) places[order[place]] = place;
        std::memset(present[0], 0, inside + kBlock);
    }

    ALWAYS_INLINE u64 mask(u32 first_place) const {
        u64 bits = 0;
        unrolled<kBlock / kVectorBytes>([&](int i) INLINED {
            bits |= byte_mask(load(present[0] + first_place + i * kVectorBytes)) << i * kVectorBytes;
        });
        return bits;
    }
};

// What the window holds. `Grouped` adds a count for each group of places, for jumps to any place.
template <bool Gaps, bool Grouped> struct Window {
    const u32* places;
    i8* present;
    i32* groups;
    u32 numbers, inside;
    u32 pivot = 0;
    i32 below = 0, number_count = 0, inside_count = 0;

    template <int Sign> ALWAYS_INLINE void change(u32 place) {
        present[place] = Sign > 0 ? -1 : 0;
        if (Grouped) groups[place / kPlacesPerGroup] += Sign;
        else below += Sign * i32(place < pivot);
        if (Gaps) number_count += Sign * i32(place < numbers), inside_count += Sign * i32(place < inside);
    }

    ALWAYS_INLINE void move(i64 from, const i32* __restrict entering, const i32* __restrict leaving, i64 count) {
        const u32* __restrict here = places + from;
#pragma GCC unroll 2
        for (i64 i = 0; i < count; ++i) {
            change<-1>(here[leaving[i]]);
            change<+1>(here[entering[i]]);
        }
    }
};

template <bool Gaps, bool Grouped, class Key, class Visit>
void snake(const Shape& shape, const Tile& tile, const Ranking<Key>& ranking, Visit visit) {
    std::vector<i32> groups(Grouped ? ranking.inside / kPlacesPerGroup + 1 : 0);
    Window<Gaps, Grouped> window{ranking.places.data(), ranking.present[0], groups.data(), ranking.numbers,
                                 ranking.inside};
    for (const i32 at : shape.all) window.template change<+1>(ranking.places[at]);
    if (!Gaps) window.number_count = window.inside_count = i32(shape.all.size());
    const bool down = shape.snakes_down;
    const i64 steps = down ? tile.rows : tile.pixels, lines = down ? tile.pixels : tile.rows;
    const i64 along = down ? shape.pitch : 1, aside = down ? 1 : shape.pitch, edge = i64(shape.along.leaving.size());
    for (i64 line = 0, at = 0; line < lines; ++line) {
        // Going back undoes a forward move, so the two lists swap their roles.
        const bool back = line % 2;
        const i32* entering = (back ? shape.along.leaving : shape.along.entering).data();
        const i32* leaving = (back ? shape.along.entering : shape.along.leaving).data();
        const i64 stride = back ? -along : along, lag = back ? along : 0;
        for (i64 step = 1;; ++step) {
            visit(window, at);
            if (step == steps) break;
            window.move(at - lag, entering, leaving, edge);
            at += stride;
        }
        checkpoint(4 * steps * edge);
        if (line + 1 == lines) break;
        window.move(at, shape.aside.entering.data(), shape.aside.leaving.data(), i64(shape.aside.leaving.size()));
        at += aside;
    }
}

template <bool Gaps, class Key> void select(const Shape& shape, const Tile& tile, const Ranking<Key>& ranking,
                                            const i32* rank_for_count, bool omit_nan, Key empty, Key* out) {
    const Key* keys = ranking.keys.data();
    const u32* order = ranking.order.data();
    const i32 full_rank = rank_for_count[shape.all.size()];
    snake<Gaps, false>(shape, tile, ranking, [=, &ranking](auto& window, i64 at) INLINED {
        if (Gaps && (window.number_count == 0 || (!omit_nan && window.number_count < window.inside_count))) {
            out[at] = omit_nan || window.inside_count ? kHighest<Key> : empty;
            return;
        }
        const i32 rank = Gaps ? rank_for_count[window.number_count] : full_rank;
        u64 bits = ranking.mask(window.pivot);
        while (window.below > rank) window.below -= __builtin_popcountll(bits = ranking.mask(window.pivot -= kBlock));
        for (i32 count; window.below + (count = __builtin_popcountll(bits)) <= rank;
             bits = ranking.mask(window.pivot += kBlock))
            window.below += count;
        out[at] = keys[order[window.pivot + nth_set_bit(bits, rank - window.below)]];
    });
}

template <class Key>
void count_up_to_pixel(const Shape& shape, const Tile& tile, const Ranking<Key>& ranking, double scale, double* out) {
    std::vector<u32> past_equals(ranking.numbers);
    for (u32 place = ranking.numbers; place-- > 0;) {
        const bool tied =
            place + 1 < ranking.numbers && ranking.keys[ranking.order[place]] == ranking.keys[ranking.order[place + 1]];
        past_equals[place] = tied ? past_equals[place + 1] : place + 1;
    }
    snake<true, true>(shape, tile, ranking, [&](auto& window, i64 at) INLINED {
        const u32 place = window.places[at + shape.centre];
        if (window.number_count < window.inside_count || place >= window.numbers) {
            out[at] = NAN;
            return;
        }
        const u32 end = past_equals[place];
        i32 count = 0;
        for (u32 group = 0; group < end / kPlacesPerGroup; ++group) count += window.groups[group];
        u32 first = end / kPlacesPerGroup * kPlacesPerGroup;
        for (; first + kBlock <= end; first += kBlock) count += __builtin_popcountll(ranking.mask(first));
        count += __builtin_popcountll(ranking.mask(first) & ((u64(1) << (end - first)) - 1));
        out[at] = window.inside_count ? count * scale / window.inside_count : 0;
    });
}

// Calls solve(tile, ranking, results) for each channel of each tile; results are laid out like keys.
template <class Key, class Out, class Solve> void for_rankings(const Frame& frame, const Shape& shape, Solve&& solve) {
    const i64 cost = 64 + 4 * i64(shape.along.leaving.size()), channels = frame.channels;
    const i64 tiles_per_task = shape.elements < 1 << 16 ? kTilesPerTask : 1;
    for_tiles(frame, {shape.pixels * tiles_per_task, shape.rows, cost, true}, [&](const Tile& strip) {
        Ranking<Key> ranking(shape);
        const i64 rows = frame.y.span(strip.rows);
        Rows<Key> image(frame.window_planes() * rows, shape.pitch * channels);
        Rows<Out> lines(strip.rows, shape.pixels * channels);
        std::vector<Out> results(shape.pitch * strip.rows);
        for (i64 x = 0; x < strip.pixels; x += shape.pixels) {
            const Tile tile{strip.plane, strip.y, strip.rows, strip.x + x, std::min(shape.pixels, strip.pixels - x)};
            Reader<Key> reader(frame, tile);
            for (i64 p = 0; p < reader.planes(); ++p)
                for (i64 y = 0; y < rows; ++y) reader.read(p, y, image[p * rows + y]);
            for (i64 c = 0; c < channels; ++c) {
                ranking.build(frame, tile, shape, reader, image, c);
                solve(tile, ranking, results.data());
                for (i64 y = 0; y < tile.rows; ++y)
                    for (i64 i = 0; i < tile.pixels; ++i) lines[y][i * channels + c] = results[y * shape.pitch + i];
            }
            const Writer<Out> writer(frame, tile, 64);
            for (i64 y = 0; y < tile.rows; ++y) writer.write(y, lines[y]);
        }
    });
}

}  // namespace

void ordinal_rank(const Frame& frame, const u8* footprint, const i32* rank_for_count, bool omit_nan, double scale) {
    const Shape shape(frame, footprint);
    with_key_type(frame.in_type, [&](auto empty) {
        using Key = decltype(empty);
        if (!rank_for_count)
            return for_rankings<Key, double>(frame, shape,
                                             [&](const Tile& tile, const Ranking<Key>& ranking, double* out) {
                                                 count_up_to_pixel(shape, tile, ranking, scale, out);
                                             });
        loader_for<Key>(frame.in_type)(reinterpret_cast<const char*>(&frame.fill_bits), &empty, 1, kHighest<Key>);
        for_rankings<Key, Key>(frame, shape, [&](const Tile& tile, const Ranking<Key>& ranking, Key* out) {
            if (ranking.has_gaps) select<true>(shape, tile, ranking, rank_for_count, omit_nan, empty, out);
            else select<false>(shape, tile, ranking, rank_for_count, omit_nan, empty, out);
        });
    });
}

}  // namespace gpufilt
