#include "ranks/radix.hpp"

namespace gpufilt {
namespace {

constexpr int kPositionBits = 16;

// Each byte's count becomes the number of smaller ones.
void accumulate(u16* counts) {
    // Four sums in one word, since none exceeds 16 bits.
    for (u64 i = 0, total = 0; i < 256; i += 4) {
        u64 four;
        std::memcpy(&four, counts + i, 8);
        const u64 sums = (four + total) * 0x0001000100010001u;
        total = sums >> 48, four = sums - four;
        std::memcpy(counts + i, &four, 8);
    }
}

// Calls move(i, its place), in a stable order by digit(i).
template <class Digit, class Move> ALWAYS_INLINE void deal(i64 count, Digit digit, Move move) {
    // Neighbours often share a digit, and one counter would make them wait for each other. So each half has its own.
    const i64 half = count / 2;
    alignas(kCacheLine) u16 first[256] = {}, second[256] = {}, starts[256];
#pragma GCC unroll 4
    for (i64 i = 0; i < half; ++i) ++first[digit(i)], ++second[digit(half + i)];
    if (count % 2) ++second[digit(count - 1)];
    for (int i = 0; i < 256; ++i) starts[i] = first[i] + second[i];
    accumulate(starts);
    for (int i = 0; i < 256; ++i) second[i] = starts[i] + first[i];
#pragma GCC unroll 4
    for (i64 i = 0; i < half; ++i) move(i, starts[digit(i)]++), move(half + i, second[digit(half + i)]++);
    if (count % 2) move(count - 1, second[digit(count - 1)]++);
}

// An item is two digits above a position. This sorts by the last `digits` of them.
__attribute__((noinline)) void sort_items(u32* items, u32* spare, i64 count, int digits, u16* positions) {
    const auto byte = [&](int index) {
        const int at = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? index : 3 - index;
        return [bytes = reinterpret_cast<const u8*>(items) + at](i64 i) INLINED { return bytes[4 * i]; };
    };
    if (digits == 2) {
        deal(count, byte(2), [=](i64 i, u32 to) INLINED { spare[to] = items[i]; });
        items = spare;
    }
    deal(count, byte(1 + digits), [=](i64 i, u32 to) INLINED { positions[to] = u16(items[i]); });
}

__attribute__((noinline)) void sort_by_lowest(const u8* digits, const u32* items, u32* sorted, i64 count) {
    deal(count, [=](i64 i) INLINED { return digits[i]; }, [=](i64 i, u32 to) INLINED { sorted[to] = items[i]; });
}

// The least key, and the greatest but for `ignored`.
template <class Key> std::pair<Key, Key> range_of(const Key* keys, i64 count, Key ignored) {
    Vec<Key> lows = splat(kHighest<Key>), highs = splat(kLowest<Key>);
    i64 i = 0;
    for (; i + kLanes<Key> <= count; i += kLanes<Key>) {
        const Vec<Key> values = load(keys + i);
        lows = lesser(lows, values), highs = values == ignored ? highs : greater(highs, values);
    }
    Key low = kHighest<Key>, high = kLowest<Key>, lanes[2][kLanes<Key>];
    store(lanes[0], lows), store(lanes[1], highs);
    for (int lane = 0; lane < kLanes<Key>; ++lane)
        low = lesser(low, lanes[0][lane]), high = greater(high, lanes[1][lane]);
    for (; i < count; ++i) low = lesser(low, keys[i]), high = keys[i] == ignored ? high : greater(high, keys[i]);
    return {low, greater(low, high)};
}

}  // namespace

template <class Key>
void TileSorter<Key>::settle_ties(const Key* keys, i64 pixels, i64 count, Key low, int dropped, u16* positions) const {
    const auto key = [=](u32 position) { return keys[(position >> 8) * pixels + (position & 255)]; };
    const auto prefix = [&](i64 i) { return (u64(key(positions[i])) - u64(low)) >> dropped; };
    Key previous = key(positions[0]);
    for (i64 i = 1; i < count; ++i) {
        const Key own = key(positions[i]);
        if (__builtin_expect(std::exchange(previous, own) <= own, true)) continue;
        i64 begin = i - 1, end = i + 1;
        while (begin > 0 && prefix(begin - 1) == prefix(i)) --begin;
        while (end < count && prefix(end) == prefix(i)) ++end;
        std::sort(positions + begin, positions + end, [&](u16 a, u16 b) { return key(a) < key(b); });
        previous = key(positions[i = end - 1]);
    }
}

template <class Key> void TileSorter<Key>::sort(const Key* keys, i64 rows, i64 pixels, bool has_nan, u16* positions) {
    using Unsigned = std::make_unsigned_t<Key>;
    const i64 count = rows * pixels;
    const auto [least, high] = range_of(keys, count, has_nan ? kHighest<Key> : kLowest<Key>);
    const Key low = least;
    const u64 range = u64(high) - u64(low);
    // NaN gets the prefix after the last.
    int dropped = 0;
    while ((range >> dropped) + has_nan >= 1 << 24) ++dropped;
    const Unsigned most = Unsigned((range >> dropped) + has_nan);
    const int digits = most < 1 << 8 ? 1 : most < 1 << 16 ? 2 : 3, unkept = digits == 3 ? 8 : 0;

    const i64 pitch = count + kVectorBytes;
    memory_.resize(2 * pitch + pitch / 4 + 1);
    u32 *const items = memory_.data(), *const spare = items + pitch;
    u8* const lowest = reinterpret_cast<u8*>(spare + pitch);
    for (i64 i = 0; i < count; ++i)
        items[i] = u32(lesser(Unsigned(Unsigned(Unsigned(keys[i]) - Unsigned(low)) >> dropped), most));
    if (digits == 3) std::copy_n(items, count, lowest);
    Vec<u32> lanes;
    for (int lane = 0; lane < kLanes<u32>; ++lane) lanes[lane] = lane;
    // What a row writes beyond its end, the next one writes again.
    for (i64 row = 0; row < rows; ++row)
        for (i64 x = 0, at = row * pixels; x < pixels; x += kLanes<u32>, at += kLanes<u32>)
            store(spare + at, load(items + at) >> unkept << kPositionBits | (lanes + u32(row << 8 | x)));
    if (digits == 3) sort_by_lowest(lowest, spare, items, count), sort_items(items, spare, count, 2, positions);
    else sort_items(spare, items, count, digits, positions);
    if (dropped) settle_ties(keys, pixels, count, low, dropped, positions);
}

#define INSTANTIATE(Key) template class TileSorter<Key>;
FOR_EACH_KEY_TYPE(INSTANTIATE)

}  // namespace gpufilt
