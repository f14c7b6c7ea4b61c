// A histogram of bytes that counts two neighbours with one increment, since increments are what it costs.
#pragma once

#include "vectors/loops.hpp"

namespace gpufilt {

class PairCounts {
public:
    // Fewer bytes would not repay clearing and summing the table.
    static constexpr i64 kFewestBytes = 96 << 10;

    void add(const u8* bytes, i64 length) {
        if (length % 2) ++totals_[bytes[length - 1]];
        for (i64 left = length / 2; left > 0;) {
            if (room_ == 0) settle();
            const i64 pairs = std::min(left, room_);
            count(bytes, pairs, table_[0]);
            bytes += 2 * pairs;
            left -= pairs;
            room_ -= pairs;
        }
    }

    // Of each of the 256 values.
    const i64* totals() {
        settle();
        return totals_;
    }

private:
    static void count(const u8* bytes, i64 pairs, u16* table) {
        const auto add_pair = [&](i64 index) INLINED {
            u16 pair;
            std::memcpy(&pair, bytes + 2 * index, sizeof pair);
            ++table[pair];
        };
        i64 index = 0;
        for (; index + 8 <= pairs; index += 8) unrolled<8>([&](int i) INLINED { add_pair(index + i); });
        for (; index < pairs; ++index) add_pair(index);
    }

    // A row of the table is one byte's value and a column is the other's, so both kinds of sum are counts.
    void settle() {
        u16 columns[256] = {};
        for (int first = 0; first < 256; ++first) {
            u16* const row = table_[0] + 256 * first;
            u16 sum = 0;
            for (int second = 0; second < 256; ++second) {
                sum += row[second];
                columns[second] += row[second];
            }
            if (sum) std::fill_n(row, 256, 0);
            totals_[first] += sum;
        }
        for (int second = 0; second < 256; ++second) totals_[second] += columns[second];
        room_ = kHighest<u16>;
    }

    const Rows<u16> table_{1, 256 * 256};
    i64 room_ = kHighest<u16>;  // For pairs, before a count could overflow.
    i64 totals_[256] = {};
};

}  // namespace gpufilt
