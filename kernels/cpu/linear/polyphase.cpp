#include "linear/polyphase.hpp"

#include <numeric>

#include "linear/fixed.hpp"
#include "linear/taps.hpp"
#include "rows/bands.hpp"

namespace gpufilt {
namespace {

constexpr int kWords = kLanes<u32>;

// The masks along a line of interleaved pixels. For each tap, a vector of results takes its lanes from one load or two
// by the same permutation. Orders and weights repeat after a few vectors.
template <class T> class AlongRows {
public:
    AlongRows(const Phases& phases, i64 first, i64 pixels, i64 channels)
        : phases_(phases), first_(first), channels_(channels), length_(pixels * channels) {
        if (kHasPermutations && length_ >= lanes) lay_out();
    }

    // It reads up to two vectors beyond the line.
    void filter(const T* line, T* out) const {
        if (vectors_.empty()) return filter_one_by_one(line, out);
        const bool has_two_loads = span_ > lanes;
        if (phases_.taps == 3 && !has_two_loads) filter_vectors<3, false>(line, out);
        else if (!has_two_loads) filter_vectors<0, false>(line, out);
        else filter_vectors<0, true>(line, out);
    }

private:
    static constexpr int lanes = kLanes<T>, kWordsInALane = sizeof(T) / 4;

    // One vector of results, and where it starts in them and in the line.
    struct Pattern {
        i64 to, from;
        u32 order[kWords];
    };

    // Where an element's first tap lies in the line.
    i64 source_of(i64 pixel, i64 channel) const {
        return (phases_.first_input(first_ + pixel) - phases_.first_input(first_)) * channels_ + channel;
    }

    void lay_out() {
        const i64 elements = std::lcm<i64>(phases_.period * channels_, lanes);
        repeats_ = elements <= length_ / 2 ? length_ / elements : 1;
        period_length_ = repeats_ > 1 ? elements : length_ / lanes * lanes;
        period_inputs_ = elements / phases_.period * phases_.step;
        for (i64 x = 0; x < period_length_; x += lanes) add_vector(x);
        for (i64 x = repeats_ * period_length_; x < length_; x += lanes) add_vector(std::min(x, length_ - lanes));
        if (span_ > 2 * lanes) vectors_.clear();
    }

    void add_vector(i64 x) {
        i64 sources[lanes], pixel = x / channels_, channel = x % channels_;
        const std::size_t known = weights_.size();
        weights_.resize(known + phases_.taps * lanes);
        for (int lane = 0; lane < lanes; ++pixel, channel = 0) {
            const double* const weights = phases_.weights_of(first_ + pixel);
            for (const i64 start = source_of(pixel, 0); channel < channels_ && lane < lanes; ++channel, ++lane) {
                sources[lane] = start + channel;
                for (i64 tap = 0; tap < phases_.taps; ++tap) weights_[known + tap * lanes + lane] = T(weights[tap]);
            }
        }
        const auto [least, most] = std::minmax_element(sources, sources + lanes);
        span_ = std::max(span_, *most - *least + 1);
        Pattern& pattern = vectors_.emplace_back(Pattern{x, *least, {}});
        for (int word = 0; word < kWords; ++word)
            pattern.order[word] = u32((sources[word / kWordsInALane] - *least) * kWordsInALane + word % kWordsInALane);
    }

    // With 0 for `Taps`, any number.
    template <int Taps, bool HasTwoLoads> void filter_vectors(const T* line, T* out) const {
        const i64 taps = Taps ? Taps : phases_.taps, channels = channels_, inputs = period_inputs_,
                  outputs = period_length_;
        const T* weights = weights_.data();
        for (const Pattern& pattern : vectors_) {
            const Vec<u32> order = load(pattern.order);
            Vec<T> held[Taps ? Taps : 1];
            unrolled<Taps>([&](int tap) INLINED { held[tap] = load(weights + tap * lanes); });
            const T* from = line + pattern.from;
            T* to = out + pattern.to;
            for (i64 left = pattern.to < outputs ? repeats_ : 1; left > 0; --left, from += inputs, to += outputs) {
                Vec<T> sum{};
                for (i64 tap = 0; tap < taps; ++tap) {
                    const T* const at = from + tap * channels;
                    const Vec<u32> first = Vec<u32>(load(at));
                    const Vec<T> values = Vec<T>(HasTwoLoads ? permuted(first, Vec<u32>(load(at + lanes)), order)
                                                             : permuted(first, order));
                    const Vec<T> weight = Taps ? held[tap] : load(weights + tap * lanes);
                    sum += weight * (weight != 0 ? values : Vec<T>{});
                }
                store(to, sum);
            }
            weights += taps * lanes;
        }
    }

    void filter_one_by_one(const T* line, T* out) const {
        for (i64 pixel = 0; pixel * channels_ < length_; ++pixel) {
            const double* const weights = phases_.weights_of(first_ + pixel);
            const T* const from = line + source_of(pixel, 0);
            for (i64 channel = 0; channel < channels_; ++channel) {
                T sum = 0;
                for (i64 tap = 0; tap < phases_.taps; ++tap)
                    if (const T weight = T(weights[tap]); weight != 0) sum += weight * from[tap * channels_ + channel];
                *out++ = sum;
            }
        }
    }

    const Phases& phases_;
    const i64 first_, channels_, length_;
    i64 repeats_ = 1, period_length_ = 0, period_inputs_ = 0, span_ = 0;
    std::vector<Pattern> vectors_;
    std::vector<T> weights_;
};

// T is i16 for fixed point, and its results are then bytes.
template <class T> class PolyphaseFilter : public BandFilter {
public:
    PolyphaseFilter(const Frame& in, const Frame& out, const Tile& results, const Phases& down, const Phases& across)
        : down_(down), top_(results.y),
          bands_(in, {results.plane, 0, in.y.out_length, 0, in.x.out_length}, down.taps, 1, Reading::widening),
          writer_(out, {results.plane, 0, results.rows, 0, results.pixels}, down.taps + across.taps, 1,
                  kVectorsAlong * kVectorBytes),
          rows_(down.taps), weights_(down.taps), may_copy_(in.in_type == out.out_type && in.in_type != Type::boolean &&
                                                           !bands_.makes_copies() && bands_.length == writer_.length) {
        if constexpr (!kIsFixed)
            if (!across.is_identity()) along_.emplace(across, results.x, results.pixels, in.channels);
    }

    bool filter_band(i64 first, i64 stop) override {
        for (i64 y = first; y < stop; ++y) {
            const i64 top = down_.first_input(top_ + y) - down_.first_input(top_);
            const i64 count = list_taps(top, down_.weights_of(top_ + y));
            if (!along_ && may_copy_ && count == 1 && weights_[0] == 1) writer_.copy(y, rows_[0]);
            else if constexpr (kIsFixed) sum_bytes(count, y);
            else sum_reals(count, y, bands_.ahead(top + down_.taps + 1));
        }
        return true;
    }

private:
    static constexpr bool kIsFixed = std::is_same_v<T, i16>;
    using Real = std::conditional_t<kIsFixed, float, T>;

    // Gives the number of rows that have a weight.
    i64 list_taps(i64 top, const double* weights) {
        bands_.advance(top);
        bands_.list_rows(top, down_.taps, rows_.data());
        i64 count = 0;
        for (i64 tap = 0; tap < down_.taps; ++tap) {
            if (weights[tap] == 0) continue;
            rows_[count] = rows_[tap];
            weights_[count++] = Real(weights[tap]);
        }
        return count;
    }

    void sum_bytes(i64 count, i64 y) {
        average_in_fixed_point(rows_.data(), !bands_.makes_copies(), weights_.data(), count, writer_.line(y),
                               writer_.length);
        writer_.commit(y);
    }

    void sum_reals(i64 count, i64 y, Ahead ahead) {
        T* const line = along_ ? bands_.line(0) : writer_.line(y);
        bands_.with_row_type([&](auto stored) {
            weighted_sum<decltype(stored), T>(rows_.data(), weights_.data(), count, T(0), line + bands_.first,
                                              bands_.length, ahead);
        });
        if (along_) {
            bands_.pad_lines(0, 1, bands_.fill);
            along_->filter(line, writer_.line(y));
        }
        writer_.commit(y);
    }

    const Phases& down_;
    const i64 top_;
    Bands<T> bands_;
    const Writer<std::conditional_t<kIsFixed, u8, T>> writer_;
    std::optional<AlongRows<Real>> along_;
    std::vector<const void*> rows_;
    std::vector<Real> weights_;
    const bool may_copy_;
};

bool suits_fixed_point(const Frame& in, const Frame& out, const Phases& down, const Phases& across) {
    if (in.in_type != Type::u8 || out.out_type != Type::u8 || in.fill != 0 || !across.is_identity()) return false;
    const auto is_share = [](double weight) { return weight >= 0 && weight <= 1; };
    return down.taps <= kMostFixedRows && std::all_of(down.weights.begin(), down.weights.end(), is_share);
}

}  // namespace

std::unique_ptr<BandFilter> polyphase_filter(const Frame& in, const Frame& out, const Tile& results, const Phases& down,
                                             const Phases& across, bool precise) {
    if (precise) return std::make_unique<PolyphaseFilter<double>>(in, out, results, down, across);
    if (suits_fixed_point(in, out, down, across))
        return std::make_unique<PolyphaseFilter<i16>>(in, out, results, down, across);
    return std::make_unique<PolyphaseFilter<float>>(in, out, results, down, across);
}

}  // namespace gpufilt
