#include "shuffles.hpp"

#include <numeric>

namespace gpufilt {
namespace {

constexpr i64 kWords = kLanes<u32>;

#if defined(__AVX512F__)
constexpr bool kHasPermutations = true;
ALWAYS_INLINE Vec<u32> chosen(const u32* from, Vec<u32> words) {
    return Vec<u32>(_mm512_permutex2var_epi32(__m512i(load(from)), __m512i(words), __m512i(load(from + kWords))));
}
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
constexpr bool kHasPermutations = true;
ALWAYS_INLINE Vec<u32> chosen(const u32* from, Vec<u32> words) {
    const auto among = [&](const u32* at) {
        return Vec<u32>(_mm256_permutevar8x32_epi32(__m256i(load(at)), __m256i(words)));
    };
    return Vec<i32>(words) < i32(kWords) ? among(from) : among(from + kWords);
}
#else
constexpr bool kHasPermutations = false;
ALWAYS_INLINE Vec<u32> chosen(const u32*, Vec<u32> words) { return words; }
#endif

}  // namespace

Resampler::Resampler(i64 pixel_bytes, i64 step, i64 repeat) : pixel_bytes_(pixel_bytes) {
    const i64 words = pixel_bytes / 4;
    if (!kHasPermutations || pixel_bytes % 4 || words > kWords || step < 1 || step * repeat != 2) return;
    pixels_ = std::lcm(kWords / std::gcd(kWords, words), repeat), source_pixels_ = pixels_ * step / repeat;
    period_.resize(pixels_ * words / kWords);
    i32 pixel = 0, word = 0;
    for (Permutation& permutation : period_) {
        for (u32& source : permutation.words) {
            source = u32((step == 2 ? 2 * pixel : pixel / 2) * words + word);
            if (++word == words) word = 0, ++pixel;
        }
        const u32 least = *std::min_element(permutation.words, permutation.words + kWords);
        permutation.from = 4 * least;
        for (u32& source : permutation.words)
            if ((source -= least) >= 2 * kWords) pixels_ = 0;
    }
}

i64 Resampler::copy(const char* from, i64 available, char* to, i64 count) const {
    if (!pixels_) return 0;
    const i64 stride = source_pixels_ * pixel_bytes_, out_stride = pixels_ * pixel_bytes_;
    const i64 room = available * pixel_bytes_ - period_.back().from - 2 * kVectorBytes;
    const i64 periods = room < 0 ? 0 : std::min(count / pixels_, room / stride + 1);
    for (const Permutation& permutation : period_) {
        const Vec<u32> words = load(permutation.words);
        const char* const first = from + permutation.from;
        for (i64 i = 0; i < periods; ++i)
            store(reinterpret_cast<u32*>(to + i * out_stride),
                  chosen(reinterpret_cast<const u32*>(first + i * stride), words));
        to += kVectorBytes;
    }
    return periods * pixels_;
}

}  // namespace gpufilt
