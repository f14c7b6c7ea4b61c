#include "pointwise/channel_sums.hpp"

#include "base/convert.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr int kMostChannels = 4, kPixels = kLanes<float>;
constexpr int kFractionBits = 14;

// Calls body(pixels, results) for blocks of `Block` pixels. The body may read `Spare` pixels more, so the last block
// is a copy.
template <int Channels, int Block, int Spare, class Stored, class Out, class F>
ALWAYS_INLINE void for_pixels(const Stored* from, Out* to, i64 count, F body) {
    i64 x = 0;
    for (; x + Block + Spare <= count; x += Block) body(from + x * Channels, to + x);
    while (x < count) {
        const i64 rest = std::min<i64>(count - x, Block);
        Stored pixels[(Block + Spare) * Channels] = {};
        Out results[Block];
        std::copy_n(from + x * Channels, rest * Channels, pixels);
        body(pixels, results);
        std::copy_n(results, rest, to + x);
        x += rest;
    }
}

// Where a lane of a channel comes from, when the vector number `Next` of interleaved values is shuffled in.
template <int Channels, int Channel, int Next> constexpr int place_of(int lane) {
    const int source = lane * Channels + Channel;
    if (source / kPixels == Next) return kPixels + source % kPixels;
    return Next == 1 && source < kPixels ? source : lane;
}

template <int Channels, int Channel, int... Lanes>
ALWAYS_INLINE Vec<float> channel_of(const Vec<float>* interleaved, std::integer_sequence<int, Lanes...>) {
    Vec<float> lanes = shuffled<place_of<Channels, Channel, 1>(Lanes)...>(interleaved[0], interleaved[1]);
    if constexpr (Channels > 2) lanes = shuffled<place_of<Channels, Channel, 2>(Lanes)...>(lanes, interleaved[2]);
    if constexpr (Channels > 3) lanes = shuffled<place_of<Channels, Channel, 3>(Lanes)...>(lanes, interleaved[3]);
    return lanes;
}

// Differences from the first channel are summed. Those of infinities, and of the largest floats, are not finite.
template <int Channels, class Stored> void average_reals(const Stored* from, float* to, i64 count, const float* given) {
    Vec<float> weights[Channels];
    unrolled<Channels>([&](int c) INLINED { weights[c] = splat(given[c]); });
    for_pixels<Channels, kPixels, 0>(from, to, count, [&](const Stored* pixels, float* out) INLINED {
        Vec<float> interleaved[Channels], channels[Channels];
        unrolled<Channels>([&](int v) INLINED { interleaved[v] = load_as<float, Stored>(pixels, v * kPixels); });
        unrolled<Channels>([&](auto c) INLINED {
            channels[c] = channel_of<Channels, c>(interleaved, std::make_integer_sequence<int, kPixels>{});
        });
        Vec<float> average = channels[0];
        unrolled<Channels - 1>([&](int c) INLINED { average += weights[c + 1] * (channels[c + 1] - channels[0]); });
        if constexpr (std::is_same_v<Stored, float>) {
            Vec<float> plain = weights[0] * channels[0];
            unrolled<Channels - 1>([&](int c) INLINED { plain += weights[c + 1] * channels[c + 1]; });
            average = average - average == 0 ? average : plain;
        }
        store(out, average);
    });
}

// Each group of bytes has four pixels. Two shuffles widen their channels to pairs, which one instruction weighs.
template <int Channels> struct ByteAverage {
    explicit ByteAverage(const std::vector<double>& weights) {
        // Rounding the running sum keeps the total.
        double total = 0;
        for (int c = 0, given = 0; c < Channels; ++c) {
            total += weights[c] * (1 << kFractionBits);
            whole[c] = i16(std::lround(total) - given);
            given += whole[c];
        }
        for (int pair = 0; pair < kPairs; ++pair)
            for (int lane = 0; lane < kLanes<i16>; ++lane) {
                const int channel = 2 * pair + lane % 2, pixel = lane / 2 % 4;
                orders[pair][2 * lane] = channel < Channels ? u8(pixel * Channels + channel) : kZero;
                orders[pair][2 * lane + 1] = kZero;
                factors[pair][lane] = whole[channel];
            }
    }

    void operator()(void* to, const void* from, const void*, const void*, i64 count) const {
        const u8* __restrict const pixels = static_cast<const u8*>(from);
        u8* __restrict const out = static_cast<u8*>(to);
        if constexpr (kHasPermutations) return by_shuffles(pixels, out, count);
        const auto weights = whole;
        for (i64 x = 0; x < count; ++x) {
            i32 sum = kHalf;
            unrolled<Channels>([&](int c) INLINED { sum += weights[c] * pixels[x * Channels + c]; });
            out[x] = u8(sum >> kFractionBits);
        }
    }

    void by_shuffles(const u8* from, u8* to, i64 count) const {
        Vec<u8> order[kPairs];
        Vec<i16> factor[kPairs];
        unrolled<kPairs>([&](int pair) INLINED {
            order[pair] = load(orders[pair]);
            factor[pair] = load(factors[pair]);
        });
        Vec<u32> spread;
        for (int word = 0; word < kPixels; ++word) spread[word] = word / 4 * Channels + word % 4;
        constexpr int spare = divide_up(kVectorBytes, Channels) - kPixels;
        for_pixels<Channels, 4 * kPixels, spare>(from, to, count, [&](const u8* pixels, u8* out) INLINED {
            Vec<i32> sums[4];
            unrolled<4>([&](int v) INLINED {
                const Vec<u32> words = Vec<u32>(load(pixels + v * kPixels * Channels));
                const Vec<u8> groups = Vec<u8>(Channels == 4 ? words : permuted(words, spread));
                sums[v] = splat(kHalf);
                unrolled<kPairs>([&](int pair) INLINED {
                    sums[v] += paired_products(Vec<i16>(shuffled_bytes(groups, order[pair])), factor[pair]);
                });
                sums[v] >>= kFractionBits;
            });
            store_saturated(out, sums);
        });
    }

    static constexpr int kPairs = (Channels + 1) / 2;
    static constexpr u8 kZero = 0x80;
    static constexpr i32 kHalf = 1 << (kFractionBits - 1);

    std::array<i16, kMostChannels> whole{};
    u8 orders[kPairs][kVectorBytes];
    i16 factors[kPairs][kLanes<i16>];
};

template <int Channels> Loop average_of(Type source, Type result, const std::vector<double>& given) {
    if (source == Type::u8 && result == Type::u8) return ByteAverage<Channels>(given);
    if (result != Type::f32 || (source != Type::u8 && source != Type::u16 && source != Type::f32)) return nullptr;
    std::array<float, Channels> weights;
    std::copy(given.begin(), given.end(), weights.begin());
    return with_loaded_type<float>(source, [&](auto stored) -> Loop {
        using Stored = decltype(stored);
        return [weights](void* to, const void* from, const void*, const void*, i64 count) {
            average_reals<Channels>(static_cast<const Stored*>(from), static_cast<float*>(to), count, weights.data());
        };
    });
}

}  // namespace

Loop channel_average(Type source, Type result, const std::vector<double>& weights) {
    switch (weights.size()) {
        case 2: return average_of<2>(source, result, weights);
        case 3: return average_of<3>(source, result, weights);
        case 4: return average_of<4>(source, result, weights);
        default: return nullptr;
    }
}

}  // namespace gpufilt
