#include "moves/gather.hpp"

#include <numeric>

#include "base/pool.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr i64 kDone = std::numeric_limits<i64>::max();

// Single bytes move within a group, and words within a whole vector.
template <int Loads, bool Words>
void repeat_pattern(const Gatherer::Pattern& given, const char* from, i64 step, char* to, i64 to_step, i64 count) {
    const Gatherer::Pattern pattern = given;
    for (i64 i = 0; i < count; ++i, from += step, to += to_step) {
        std::conditional_t<Words, Vec<u32>, Vec<u8, kGroupBytes>> all{};
        unrolled<Loads>([&](int k) INLINED {
            decltype(all) values, order;
            std::memcpy(&values, from + pattern.starts[k], sizeof values),
                std::memcpy(&order, pattern.orders[k], sizeof order);
            if constexpr (Words) all = Vec<i32>(order) < 0 ? all : permuted(values, order);
            else all |= shuffled_bytes(values, order);
        });
        std::memcpy(to, &all, sizeof all);
    }
}

}  // namespace

Gatherer::Gatherer(std::vector<i64> channels, i64 size, i64 stride)
    : channels_(std::move(channels)), size_(size), stride_(stride),
      moves_words_(size % 4 == 0 &&
                   std::all_of(channels_.begin(), channels_.end(), [&](i64 at) { return (at | stride) % 4 == 0; })) {
    if (!kHasPermutations || !stride) return;
    const i64 bytes = i64(channels_.size()) * size, width = moves_words_ ? kVectorBytes : kGroupBytes,
              unit = moves_words_ ? 4 : 1;
    pixels_ = width / std::gcd(width, bytes);
    i64 high = -kDone;
    for (i64 first = 0; first < pixels_ * bytes; first += width) {
        std::vector<i64> sources;
        for (i64 at = first; at < first + width; at += unit)
            sources.push_back(at / bytes * stride + channels_[at % bytes / size] + at % size);
        Pattern& pattern = period_.emplace_back();
        for (i64 start; (start = *std::min_element(sources.begin(), sources.end())) != kDone; ++pattern.count) {
            if (pattern.count == kMostLoads) {
                period_.clear();
                return;
            }
            pattern.starts[pattern.count] = start, high = std::max(high, start + width);
            for (std::size_t i = 0; i < sources.size(); ++i) {
                const i32 place =
                    sources[i] < start + width ? i32((std::exchange(sources[i], kDone) - start) / unit) : -1;
                std::memcpy(pattern.orders[pattern.count] + i * unit, &place, unit);
            }
        }
    }
    // Loads start at a wanted byte, but may end beyond the period's last.
    const i64 last =
        *std::max_element(channels_.begin(), channels_.end()) + size + std::max<i64>((pixels_ - 1) * stride, 0);
    (stride > 0 ? after_ : before_) = divide_up(std::max<i64>(high - last, 0), std::abs(stride));
}

void Gatherer::shuffle(const char* from, char* to, i64 first, i64 periods) const {
    static constexpr auto by_bytes = table_of<kMostLoads>([](auto loads) { return repeat_pattern<loads, false>; });
    static constexpr auto by_words = table_of<kMostLoads>([](auto loads) { return repeat_pattern<loads, true>; });
    const i64 bytes = i64(channels_.size()) * size_;
    to += first * bytes;
    for (const Pattern& pattern : period_) {
        (moves_words_ ? by_words : by_bytes)[pattern.count - 1](pattern, from + first * stride_, pixels_ * stride_, to,
                                                                pixels_ * bytes, periods);
        to += moves_words_ ? kVectorBytes : kGroupBytes;
    }
}

void Gatherer::copy(const char* from, char* to, i64 count) const {
    const i64 bytes = i64(channels_.size()) * size_, inner = count - before_ - after_;
    const bool is_shuffled = has_pattern() && inner >= pixels_;
    if (is_shuffled) shuffle(from, to, before_, inner / pixels_);
    if (is_shuffled && inner % pixels_) shuffle(from, to, count - after_ - pixels_, 1);
    const i64 begin = is_shuffled && stride_ > 0 ? count - after_ : 0,
              end = is_shuffled && stride_ < 0 ? before_ : count;
    with_word(size_, [&](auto word) {
        for (const i64 channel : channels_) {
            for (i64 x = begin; x < end; ++x) std::memcpy(to + x * bytes, from + x * stride_ + channel, sizeof word);
            to += sizeof word;
        }
    });
    checkpoint(count * bytes);
}

}  // namespace gpufilt
