// Sorts a tile's elements by key.
#pragma once

#include <vector>

#include "base/convert.hpp"

namespace gpufilt {

// Two radix passes over the leading bits of the keys' range, then a comparison sort within
// the few runs that those bits leave tied.
class Sorter {
public:
    // `order` lists indices into `keys`.
    template <class Key> void sort(const Key* keys, u32* order, i64 count) {
        if (count < 2) return;
        Key low = kHighest<Key>, high = kLowest<Key>;
        for (i64 i = 0; i < count; ++i) low = lesser(low, keys[order[i]]), high = greater(high, keys[order[i]]);
        const u64 range = u64(high) - u64(low);
        if (range == 0) return;
        const int bits = 64 - __builtin_clzll(range), widest = count < 2048 ? 9 : kDigitBits;
        const int kept = std::min(bits, 2 * widest), dropped = bits - kept;
        const int high_bits = kept <= widest ? kept : (kept + 1) / 2, low_bits = kept - high_bits;

        items_.resize(2 * count);
        u64 *items = items_.data(), *spare = items + count;
        std::fill_n(low_starts_, 1 << low_bits, 0);
        std::fill_n(high_starts_, 1 << high_bits, 0);
        const u32 low_mask = (1u << low_bits) - 1;
        for (i64 i = 0; i < count; ++i) {
            const u64 prefix = (u64(keys[order[i]]) - u64(low)) >> dropped;
            items[i] = prefix << 32 | order[i];
            if (low_bits) ++low_starts_[prefix & low_mask];
            ++high_starts_[prefix >> low_bits];
        }
        checkpoint(8 * count);
        if (low_bits) {
            accumulate(low_starts_, low_bits);
            for (i64 i = 0; i < count; ++i) spare[low_starts_[items[i] >> 32 & low_mask]++] = items[i];
            std::swap(items, spare);
        }
        accumulate(high_starts_, high_bits);
        for (i64 i = 0; i < count; ++i) order[high_starts_[items[i] >> (32 + low_bits)]++] = u32(items[i]);
        checkpoint(8 * count);
        if (dropped) settle_ties(keys, order, count, low, dropped);
    }

private:
    static constexpr int kDigitBits = 11;
    static constexpr i64 kShortRun = 96;

    static void accumulate(u32* counts, int bits) {
        for (u32 i = 0, total = 0; i < 1u << bits; ++i) total += std::exchange(counts[i], total);
    }

    template <class Key> void settle_ties(const Key* keys, u32* order, i64 count, Key low, int dropped) {
        const auto prefix = [&](i64 i) { return (u64(keys[order[i]]) - u64(low)) >> dropped; };
        for (i64 i = 1; i < count; ++i) {
            if (keys[order[i - 1]] <= keys[order[i]]) continue;
            i64 begin = i - 1, end = i + 1;
            while (begin > 0 && prefix(begin - 1) == prefix(i)) --begin;
            while (end < count && prefix(end) == prefix(i)) ++end;
            if (end - begin > kShortRun) sort(keys, order + begin, end - begin);
            else std::sort(order + begin, order + end, [keys](u32 a, u32 b) { return keys[a] < keys[b]; });
            checkpoint(32 * (end - begin));
            i = end;
        }
    }

    std::vector<u64> items_;
    u32 low_starts_[1 << kDigitBits], high_starts_[1 << kDigitBits];
};

}  // namespace gpufilt
