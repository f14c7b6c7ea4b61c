#include "linear/separable.hpp"

namespace gpufilt {
namespace {

// Many of the image's own rows compete for the same cache sets, and each would be converted many times.
// But a copy does not pay in a short tile, as a volume's are, where it would be mostly halo.
Reading reading_for(const Frame& frame, const Tile& tile) {
    const bool is_tall = frame.y.size > 24 * frame.y.step && tile.rows >= 2 * frame.y.size;
    return is_tall && !frame.is_cached ? Reading::copies : Reading::widening;
}

i64 lines_for(const Frame& frame, const Tile& tile, i64 terms) {
    return terms == 1 && frame.y.size == 1 && tile.rows == 1 ? 1 : terms * kRowsAtOnce;
}

}  // namespace

template <class T>
SeparableRows<T>::SeparableRows(const Frame& frame, const Tile& tile, const std::vector<TermTaps<T>>& terms)
    : bands_(frame, tile, frame.y.span(kRowsAtOnce), lines_for(frame, tile, i64(terms.size())),
             reading_for(frame, tile)),
      frame_(frame), terms_(terms), height_(tile.rows), out_length_(tile.pixels * frame.channels),
      rows_(frame.y.span(kRowsAtOnce)), pointers_(std::max(frame.y.size, frame.x.size)) {
    if constexpr (std::is_floating_point_v<T>)
        for (const TermTaps<T>& term : terms)
            if (frame.x.step == 2 && Halver<T>::serves(term.across, frame.channels))
                halvers_.emplace_back(term.across, frame.channels);
    if (frame.x.step > 1 && halvers_.size() < terms.size()) {
        phases_.emplace(frame.x.step, bands_.line_length / frame.x.step + frame.channels);
        for (i64 x = 0; x < frame.x.size; ++x)
            offsets_.push_back(x % frame.x.step * phases_->pitch() + x / frame.x.step * frame.channels);
    }
    const bool may_be_lines = frame.y.size == 1 && frame.x.step == 1 && bands_.length == bands_.line_length &&
                              out_length_ >= kVectorsAlong * kLanes<T> && bands_.room_after >= kLanes<T> &&
                              bands_.with_row_type([](auto stored) { return sizeof stored == sizeof(T); });
    for (const TermTaps<T>& term : terms)
        is_source_a_line_.push_back(may_be_lines && term.down.complete && term.down.weights[0] == 1);
    const i64 step = frame.y.step, size = frame.y.size;
    if (size / step < kRowsAtOnce - 1) return;
    dealt_.resize(rows_.size()), dealt_weights_.resize(terms.size() * size);
    T* weights = dealt_weights_.data();
    for (const TermTaps<T>& term : terms) {
        const void* const* rows = step > 1 ? dealt_.data() : rows_.data();
        for (i64 phase = 0; phase < step; ++phase) {
            const i64 height = divide_up(size - phase, step);
            columns_.push_back({rows, 0, weights, height});
            for (i64 i = 0; i < height && term.down.complete; ++i) weights[i] = term.down.weights[phase + i * step];
            weights += height, rows += height + kRowsAtOnce - 1;
        }
    }
}

template <class T> SeparableRows<T>::~SeparableRows() = default;

template <class T> void SeparableRows<T>::advance(i64 first) {
    const i64 step = frame_.y.step, depth = i64(rows_.size());
    first_ = first * step, count_ = std::min<i64>(kRowsAtOnce, height_ - first);
    bands_.advance(first_);
    bands_.list_rows(first_, depth, rows_.data());
    const void** next = dealt_.data();
    for (i64 phase = 0; step > 1 && !dealt_.empty() && phase < step; ++phase)
        for (i64 i = phase; i < depth; i += step) *next++ = rows_[i];
}

template <class T> void SeparableRows<T>::sum_down(std::size_t term, T* const* out, const Ahead* ahead) {
    const Taps<T>& taps = terms_[term].down;
    const i64 step = frame_.y.step, length = bands_.length;
    bands_.with_row_type([&](auto stored) {
        using Stored = decltype(stored);
        // Even in the last band, so that a row's arithmetic does not depend on its place.
        if (taps.complete) {
            const bool has_pairs = taps.folds || (taps.is_odd && taps.count() % 2);
            if (const auto loop = has_pairs ? folded_column<Stored, T>(taps.count() / 2, step, taps.is_odd) : nullptr)
                return loop(rows_.data(), taps.weights.data(), out, length);
            if constexpr (std::is_same_v<Stored, float> && std::is_same_v<T, float>)
                if (taps.is_odd && step == 1 && taps.count() >= kRowsAtOnce)
                    return stacked_sums<T, T, true>(&columns_[term], 1, T(0), out, length, ahead);
            if (!columns_.empty() && !taps.is_odd)
                return stacked_sums<Stored>(&columns_[term * step], step, T(0), out, length, ahead);
        }
        for (i64 r = 0; r < count_; ++r) {
            for (i64 i = 0; i < taps.count(); ++i) pointers_[i] = rows_[r * step + taps.positions[i]];
            (taps.is_odd ? odd_sum<Stored, T> : weighted_sum<Stored, T>)(pointers_.data(), taps.weights.data(),
                                                                         taps.count(), T(0), out[r], length,
                                                                         ahead ? ahead[r] : Ahead{});
        }
    });
}

template <class T> void SeparableRows<T>::filter_down_into(i64 first, const Writer<T>& writer) {
    advance(first);
    T* out[kRowsAtOnce];
    Ahead ahead[kRowsAtOnce];
    for (i64 r = 0; r < kRowsAtOnce; ++r) {
        out[r] = r < count_ ? writer.line(first + r) : bands_.line(r);
        ahead[r] = bands_.ahead(first_ + i64(rows_.size()) + r);
    }
    sum_down(0, out, ahead);
}

template <class T> void SeparableRows<T>::filter_down(i64 first) {
    advance(first);
    for (std::size_t term = 0; term < terms_.size(); ++term) {
        if (is_source_a_line_[term]) continue;
        T* out[kRowsAtOnce];
        for (i64 r = 0; r < kRowsAtOnce; ++r) out[r] = bands_.line(term * kRowsAtOnce + r) + bands_.first;
        sum_down(term, out, nullptr);
        const T outside = bands_.fill == 0 ? 0 : bands_.fill * terms_[term].down.sum();
        bands_.pad_lines(term * kRowsAtOnce, count_, outside);
    }
}

template <class T> void SeparableRows<T>::divide_line(i64 row, T divisor) {
    T* const line = bands_.line(row);
    for (i64 x = 0; x < bands_.line_length; ++x) line[x] /= divisor;
}

// Deals pixels into `step` rows, so that a decimating pass reads contiguously.
template <class T> void SeparableRows<T>::split_phases(const T* line) {
    const i64 channels = frame_.channels, step = frame_.x.step, bytes = channels * i64(sizeof(T));
    const i64 pixels = bands_.line_length / channels;
    for (i64 phase = 0; phase < step; ++phase) {
        T* __restrict const to = (*phases_)[phase];
        const T* __restrict const from = line + phase * channels;
        const i64 count = divide_up(pixels - phase, step);
        // Whole pixels move as 16 bytes, of which the next pixel overwrites the surplus.
        if (channels == 1 && step == 2)
            for (i64 x = 0; x < count; ++x) to[x] = from[2 * x];
        else if (bytes <= 16)
            for (i64 x = 0; x < count; ++x) std::memcpy(to + x * channels, from + x * step * channels, 16);
        else
            for (i64 x = 0; x < count; ++x) std::memcpy(to + x * channels, from + x * step * channels, bytes);
    }
}

template <class T> void SeparableRows<T>::filter_across(std::size_t term, i64 row, T start, T* out) {
    const Taps<T>& taps = terms_[term].across;
    const i64 channels = frame_.channels, step = frame_.x.step;
    const T* const line = is_source_a_line_[term] ? static_cast<const T*>(rows_[row * frame_.y.step])
                                                  : bands_.line(term * kRowsAtOnce + row);
    const i64 coming = first_ + i64(rows_.size()) + row * frame_.y.step;
    const Ahead ahead = term || phases_ ? Ahead{} : bands_.ahead(coming);
    if constexpr (std::is_floating_point_v<T>)
        if (step > 1 && !phases_)
            return halvers_[term].filter(line, start, out, out_length_, ahead, bands_.ahead(coming + 1));
    if (step == 1 && channels == 1 && taps.complete && !taps.is_odd && taps.count() >= kFewestChainedTaps<T>)
        return chained_sum(line, taps.weights.data(), taps.count(), start, out, out_length_, ahead);
    if (step == 1 && taps.folds)
        return folded_sum(line, channels, taps.weights.data(), taps.count() / 2, start, out, out_length_, ahead);
    if (step > 1) split_phases(line);
    for (i64 i = 0; i < taps.count(); ++i)
        pointers_[i] = step > 1 ? (*phases_)[0] + offsets_[taps.positions[i]] : line + taps.positions[i] * channels;
    (taps.is_odd ? odd_sum<T, T> : weighted_sum<T, T>)(pointers_.data(), taps.weights.data(), taps.count(), start, out,
                                                       out_length_, ahead);
}

template <class T>
void SeparableRows<T>::add_centre(i64 row, T keep, T offset, const T* __restrict sums, T* __restrict out) const {
    const i64 first = frame_.x.before * frame_.channels - bands_.first;
    bands_.with_row_type([&](auto stored) {
        const auto* __restrict const centre =
            static_cast<const decltype(stored)*>(rows_[row + frame_.y.before]) + first;
        for (i64 x = 0, length = out_length_; x < length; ++x) out[x] = sums[x] + keep * T(centre[x]) + offset;
    });
}

template class SeparableRows<i16>;
template class SeparableRows<float>;
template class SeparableRows<double>;

}  // namespace gpufilt
