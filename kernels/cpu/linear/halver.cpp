#include "linear/halver.hpp"

#include <numeric>

namespace gpufilt {
namespace {

constexpr i64 kWords = kLanes<u32>;

}  // namespace

template <class T> bool Halver<T>::serves(const Taps<T>& taps, i64 channels) {
    return kHasPermutations && taps.complete && 2 * channels <= kLanes<T>;
}

template <class T> Halver<T>::Halver(const Taps<T>& taps, i64 channels)
    : channels_(channels), weights_(divide_up(taps.count(), 2) * kLanes<T>) {
    constexpr int words = sizeof(T) / 4;
    const int width = int(channels), span = kLanes<T> - kLanes<T> % (2 * width);  // Of whole pairs of pixels.
    for (int lane = 0; lane < kLanes<T>; ++lane) {
        const int is_odd = lane / width % 2, result = lane % span, own = result % (span / 2);
        for (i64 tap = is_odd; lane < span && tap < taps.count(); tap += 2)
            weights_[tap / 2 * kLanes<T> + lane] = taps.weights[tap];
        const int source = (result > own ? kLanes<T> : 0) + own + own / width * width;
        for (int word = 0, at = lane * words; word < words; ++word, ++at) {
            // A weight of zero would pass on a NaN from beyond the window.
            last_pair_[at] = is_odd && taps.count() % 2 ? 0 : ~0u;
            even_[at] = source * words + word, odd_[at] = (source + width) * words + word;
        }
    }
}

template <class T>
void Halver<T>::filter(const T* line, T start, T* out, i64 length, Ahead ahead, Ahead further) const {
    constexpr int lanes = kLanes<T>;
    const i64 last = i64(weights_.size()) / lanes - 1;
    const T* const weights = weights_.data();
    const Vec<u32> last_pair = load(last_pair_), even = load(even_), odd = load(odd_);
    Vec<u32> in_order;
    for (int word = 0; word < kWords; ++word) in_order[word] = word;
    with_channels(channels_, [&](auto channels) INLINED {
        const i64 pair = 2 * channels, span = lanes - lanes % pair;
        // On AVX-512 every load spans two cache lines, so a short mask is better cut from a few of them.
        const bool shifts = kVectorBytes == 64 && span == lanes && last * pair <= lanes;
        for (i64 x = 0; x < length; x += 4 * span) {
            ahead.fetch<T, 8>(2 * x), further.fetch<T, 8>(2 * x);
            report_if_long(2 * last, 4 * span);
            const T* const from = line + 2 * x;
            Vec<T> sums[8] = {};
            const auto add_pairs = [&](auto values) INLINED {
                for (i64 i = 0; i < last; ++i)
                    unrolled<8>([&](int v)
                                    INLINED { sums[v] += load(weights + i * lanes) * Vec<T>(values(v, i * pair)); });
                unrolled<8>([&](int v) INLINED {
                    sums[v] += load(weights + last * lanes) * Vec<T>(values(v, last * pair) & last_pair);
                });
            };
            if (shifts) {
                Vec<u32> whole[9];
                unrolled<9>([&](int v) INLINED { whole[v] = Vec<u32>(load(from + v * lanes)); });
                add_pairs([&](int v, i64 offset) INLINED {
                    return permuted(whole[v], whole[v + 1], in_order + u32(offset * sizeof(T) / 4));
                });
            } else {
                add_pairs([&](int v, i64 offset) INLINED { return Vec<u32>(load(from + v * span + offset)); });
            }
            const bool fits = x + 3 * span + lanes <= length;
            T rest[4 * lanes];
            unrolled<4>([&](int v) INLINED {
                T* const to = (fits ? out + x : rest) + v * span;
                const Vec<u32> a = Vec<u32>(sums[2 * v]), b = Vec<u32>(sums[2 * v + 1]);
                store(to, Vec<T>(permuted(a, b, even)) + Vec<T>(permuted(a, b, odd)) + start);
            });
            if (!fits) std::copy_n(rest, std::min(4 * span, length - x), out + x);
        }
    });
}

template class Halver<float>;
template class Halver<double>;

}  // namespace gpufilt
