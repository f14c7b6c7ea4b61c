#include "ranks/pivots.hpp"

#include "base/kernels.hpp"
#include "ranks/radix.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"
#include "vectors/loops.hpp"

namespace gpufilt {
namespace {

constexpr int kBlock = 64;
constexpr u16 kFlip = 0x8000;
using Bytes = Vec<u8>;

// A bit for each of a block's places, from masks of whole vectors of them.
template <class F> ALWAYS_INLINE u64 bits_of(F&& inside) {
    u64 bits = 0;
    unrolled<kBlock / kVectorBytes>([&](int v) INLINED { bits |= inside(v * kVectorBytes) << v * kVectorBytes; });
    return bits;
}

}  // namespace

Outline::Outline(const Frame& frame, const u8* footprint)
    : planes(frame.window_planes()), height(frame.y.size), width(frame.x.size), all(offsets_of(frame, footprint)) {
    is_box = i64(all.size()) == frame.window_elements();
    const auto holds = [&](i64 p, i64 y, i64 x) {
        return y >= 0 && y < height && footprint[(p * height + y) * width + x];
    };
    for (const auto [p, y, x] : all) {
        if (!holds(p, y + 1, x)) entering.push_back({p, y + 1, x});
        if (!holds(p, y - 1, x)) leaving.push_back({p, y, x});
        if (!is_box && !lengths[y]++) starts[y] = u8(x);
    }
}

bool Outline::exists(i64 planes, i64 height, i64 width, const u8* footprint) {
    constexpr i64 outputs = 32;  // Along each side of a tile, for its sort to pay.
    if (planes * (height + outputs / (planes > 1 ? 4 : 1)) > kLongestTileSide || width + outputs > kLongestTileSide)
        return false;
    if (planes * height * width > kHighest<i16> || planes * (height + outputs) * (width + outputs) > kMostPlaces)
        return false;
    if (std::count(footprint, footprint + planes * height * width, 0) == 0) return true;
    for (const u8* row = footprint; row < footprint + height * width; row += width) {
        const u8* const stop = std::find(std::find_if(row, row + width, [](u8 held) { return held; }), row + width, 0);
        if (std::count(stop, row + width, 0) < row + width - stop) return false;
    }
    return planes == 1 && kHasPermutations;
}

Pivots::Pivots(const Outline& outline, const i32* rank_for_count, bool omit_nan, i64 most_places)
    : outline_(outline), rank_for_count_(rank_for_count), omit_nan_(omit_nan), positions_(1, most_places),
      places_(1, most_places), coordinates_(3, most_places + kBlock), windows_(3, kLongestTileSide) {}

void Pivots::prepare(i64 planes, i64 rows, i64 pixels, i64 numbers) {
    if (rows != rows_ || pixels != pixels_) {
        const auto flat = [&](const std::vector<Offset>& offsets, std::vector<i32>& to) {
            to.clear();
            for (const auto [p, y, x] : offsets) to.push_back(i32((p * rows + y) * pixels + x));
        };
        flat(outline_.all, all_), flat(outline_.entering, entering_), flat(outline_.leaving, leaving_);
    }
    planes_ = planes, rows_ = rows, pixels_ = pixels, numbers_ = numbers;
    const i64 count = planes * rows * pixels;
    const u16* __restrict const positions = positions_[0];
    u8* __restrict xs = coordinates_[0], * __restrict ys = coordinates_[1], * __restrict zs = coordinates_[2];
    for (i64 place = 0; place < count; ++place) xs[place] = u8(positions[place]), ys[place] = u8(positions[place] >> 8);
    i16* __restrict const places = places_[0];
#pragma GCC unroll 4
    for (i64 place = 0; place < count; ++place) places[ys[place] * pixels + xs[place]] = i16(place ^ kFlip);
    // No window reaches the last x, so nothing beyond the last place is in one.
    std::fill_n(xs + count, kBlock, kLongestTileSide - 1);
    if (planes == 1) return;
    const u16 factor = u16(65535 / rows + 1);
    for (i64 place = 0; place < count; ++place) zs[place] = rows > 1 ? u8(u32(ys[place]) * factor >> 16) : ys[place];
    for (i64 place = 0; place < count; ++place) ys[place] -= u8(zs[place] * rows);
}

// Adds the places at these offsets to each window's counts, and takes those of `leaving` from them.
void Pivots::count(const std::vector<i32>& offsets, const std::vector<i32>* leaving, i64 from) {
    constexpr int lanes = kLanes<i16>;
    const i64 length = round_up(pixels_ - outline_.width + 1, lanes);
    const auto below = [&](i16* counts, auto limit_at) INLINED {
        for (i64 x = 0; x < length; x += lanes) {
            const i16* const here = places_[0] + from + x;
            const Vec<i16> limits = limit_at(x);
            Vec<u16> gained{}, lost{};  // Lanes beyond the last window may wrap round.
            if (!leaving)
                for (const i32 at : offsets) gained = counted(gained, load(here + at), limits);
            else
                for (std::size_t i = 0; i < offsets.size(); ++i) {
                    gained = counted(gained, load(here + offsets[i]), limits);
                    lost = counted(lost, load(here + (*leaving)[i]), limits);
                }
            store(counts + x, Vec<i16>(Vec<u16>(load(counts + x)) + gained - lost));
        }
    };
    below(windows_[1], [&](i64 x) INLINED { return load(windows_[0] + x); });
    if (numbers_ < planes_ * rows_ * pixels_)
        below(windows_[2], [&](i64) INLINED { return splat(i16(numbers_ ^ kFlip)); });
}

template <class Members> void Pivots::select_with(i64 plane, u16* out, Members members) {
    const i64 rows = rows_ - outline_.height + 1, pixels = pixels_ - outline_.width + 1,
              first = plane * rows_ * pixels_;
    const i64 total = planes_ * rows_ * pixels_, size = i64(all_.size());
    const bool has_nan = numbers_ < total;
    i16 *const pivots = windows_[0], *const belows = windows_[1], *const numbers = windows_[2];
    for (i64 x = 0; x < pixels; ++x)
        pivots[x] = i16(places_[0][first + all_[size / 2] + x] & -kBlock), belows[x] = numbers[x] = 0;
    count(all_, nullptr, first);
    const i32 full_rank = rank_for_count_[size];
    for (i64 y = 0; y < rows; ++y, out += pixels) {
        if (y) count(entering_, &leaving_, first + (y - 1) * pixels_);
        const auto in_row = members(u8(y));
        // `rests` counts a window's pixels from its pivot to its rank.
        i16 ranks[kLongestTileSide], rests[kLongestTileSide];
        u64 bits[kLongestTileSide];
        u8 open[kLongestTileSide];
        i64 unsettled = 0;
        // The first block settles most windows. It is tested without a branch, since none could be predicted.
        const auto step = [&](i64 x) INLINED {
            const i32 back = rests[x] >> 15;
            const i64 pivot = (u16(pivots[x]) ^ kFlip) - (back & kBlock);
            const i32 held = __builtin_popcountll(bits[x] = in_row(u8(x))(pivot));
            const i32 rest = rests[x] + (back & held), on = (held - 1 - rest) >> 31;
            rests[x] = i16(rest - (on & held)), pivots[x] = i16((pivot + (on & kBlock)) ^ kFlip);
            open[unsettled] = u8(x), unsettled += u32(rest) >= u32(held);
        };
        const auto has_result = [&](i64 x) { return omit_nan_ ? numbers[x] > 0 : numbers[x] == size; };
        if (has_nan) {
            for (i64 x = 0; x < pixels; ++x) {
                rests[x] = i16((ranks[x] = i16(rank_for_count_[numbers[x]])) - belows[x]);
                open[unsettled] = u8(x), unsettled += has_result(x);
            }
        } else {
            for (i64 x = 0; x < pixels; ++x) rests[x] = i16((ranks[x] = i16(full_rank)) - belows[x]);
            for (i64 x = 0; x < pixels; ++x) step(x);
        }
        while (unsettled) {
            const i64 x = open[--unsettled];
            const auto in_window = in_row(u8(x));
            i64 pivot = u16(pivots[x]) ^ kFlip;
            i32 rest = rests[x];
            u64 found;
            if (rest < 0) {
                do rest += __builtin_popcountll(found = in_window(pivot -= kBlock));
                while (rest < 0);
            } else {
                for (i32 held; (held = __builtin_popcountll(found = in_window(pivot))) <= rest; pivot += kBlock)
                    rest -= held;
            }
            pivots[x] = i16(pivot ^ kFlip), rests[x] = i16(rest), bits[x] = found;
        }
        for (i64 x = 0; x < pixels; ++x) belows[x] = i16(ranks[x] - rests[x]);
        for (i64 x = 0; x < pixels; ++x)
            out[x] =
                u16(has_nan && !has_result(x) ? total - 1 : (u16(pivots[x]) ^ kFlip) + nth_set_bit(bits[x], rests[x]));
        checkpoint(256 * pixels);
    }
}

void Pivots::select(i64 plane, u16* places) {
    const u8 *const xs = coordinates_[0], *const ys = coordinates_[1], *const zs = coordinates_[2];
    const Bytes width = splat(u8(outline_.width)), height = splat(u8(outline_.height));
    // Takes inside(place, x, y), and gives it its arguments as they become known.
    const auto run = [&](auto inside) INLINED {
        select_with(plane, places, [=](u8 y) INLINED {
            return [=, top = splat(y)](u8 x) INLINED {
                return [=, left = splat(x)](i64 block) INLINED {
                    return bits_of([&](int at) INLINED {
                        return inside(block + at, load(xs + block + at) - left, load(ys + block + at) - top);
                    });
                };
            };
        });
    };
    if (!outline_.is_box) {
        const u8 *const starts = outline_.starts, *const lengths = outline_.lengths;
        return run([=, count = outline_.height](i64, Bytes x, Bytes y) INLINED {
            Bytes length{};
            for (i64 first = 0; first < count; first += 16, y -= 16)
                x -= looked_up(starts + first, y), length |= looked_up(lengths + first, y);
            return less_mask(x, length);
        });
    }
    if (planes_ == outline_.planes)
        return run([=](i64, Bytes x, Bytes y) INLINED { return less_mask(x, width) & less_mask(y, height); });
    run([=, front = splat(u8(plane)), depth = splat(u8(outline_.planes))](i64 at, Bytes x, Bytes y)
            INLINED { return less_mask(x, width) & less_mask(y, height) & less_mask(load(zs + at) - front, depth); });
}

namespace {

// The planes of the deep frame share their sorts.
template <class Key> void filter_strip(const Frame& frame, const DeepFrame& deep, const Tile& strip, i64 side,
                                       const Outline& outline, const i32* rank_for_count, bool omit_nan) {
    const auto [front, depth] = deep.planes_of(strip.plane);
    const i64 channels = frame.channels, planes = deep.window_planes(), rows = frame.y.span(strip.rows);
    Reader<Key> reader(deep, strip);
    Rows<Key> image(planes * rows, reader.length()), results(depth * strip.rows, strip.pixels * channels);
    for (i64 row = 0; row < planes * rows; ++row) reader.read(row / rows, row % rows, image[row]);
    const i64 most = planes * rows * frame.x.span(side);
    Pivots pivots(outline, rank_for_count, omit_nan, most);
    TileSorter<Key> sorter;
    std::vector<Key> keys(most);
    std::vector<u16> places(strip.rows * side);
    for (i64 left = 0; left < strip.pixels; left += side)
        for (i64 channel = 0; channel < channels; ++channel) {
            const i64 outputs = std::min(side, strip.pixels - left), pixels = frame.x.span(outputs),
                      count = planes * rows * pixels;
            for (i64 row = 0; row < planes * rows; ++row)
                copy_channel(image[row] + left * channels + channel, channels, &keys[row * pixels], 1, pixels);
            const i64 missing = reader.saw_nan ? std::count(keys.begin(), keys.begin() + count, kHighest<Key>) : 0;
            sorter.sort(keys.data(), planes * rows, pixels, missing, pivots.positions());
            pivots.prepare(planes, rows, pixels, count - missing);
            for (i64 plane = 0; plane < depth; ++plane) {
                pivots.select(plane, places.data());
                const u16* __restrict place = places.data(), * __restrict const positions = pivots.positions();
                const Key* __restrict const values = keys.data();
                for (i64 y = 0; y < strip.rows; ++y) {
                    Key* __restrict to = results[plane * strip.rows + y] + left * channels + channel;
                    for (i64 x = 0; x < outputs; ++x, to += channels) {
                        const u32 position = positions[*place++];
                        *to = values[(position >> 8) * pixels + (position & 255)];
                    }
                }
            }
        }
    for (i64 plane = 0; plane < depth; ++plane) {
        const Writer<Key> writer(frame, {front + plane, strip.y, strip.rows, strip.x, strip.pixels}, 1, 1, 0);
        for (i64 y = 0; y < strip.rows; ++y) writer.write(y, results[plane * strip.rows + y]);
    }
}

}  // namespace

bool has_pivot_rank(i64 planes, i64 height, i64 width, const u8* footprint) {
    return Outline::exists(planes, height, width, footprint);
}

void pivot_rank(const Frame& frame, const u8* footprint, const i32* rank_for_count, bool omit_nan) {
    const Outline outline(frame, footprint);
    // Larger tiles sort less of a halo, and have longer searches.
    const i64 planes = outline.planes, wanted = planes > 1 ? 8 : 24 + std::max(outline.height, outline.width);
    const i64 tallest = std::min(kLongestTileSide, kMostPlaces / (outline.width + 32));
    const DeepFrame deep(frame, std::clamp<i64>(tallest / (outline.height + wanted) - planes + 1, 1, 6));
    const i64 held = deep.window_planes();
    const i64 rows = evened(frame.y.out_length, std::min(wanted, tallest / held - outline.height + 1));
    const i64 widest = std::min(kLongestTileSide - 1, kMostPlaces / (held * frame.y.span(rows))) - outline.width + 1;
    const i64 side = std::min(planes > 1 ? 16 : round_up(wanted - 16, 32), widest);
    const i64 sides = std::clamp<i64>(
        (256 << 10) / (held * frame.y.span(rows) * side * frame.channels * size_of(frame.in_type)), 1, 8);
    with_key_type(frame.in_type, [&](auto key) {
        for_tiles(deep, {side * sides, rows, 512 * deep.depth, true}, [&](const Tile& strip) {
            filter_strip<decltype(key)>(frame, deep, strip, side, outline, rank_for_count, omit_nan);
        });
    });
}

}  // namespace gpufilt
