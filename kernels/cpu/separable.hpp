// The two passes of separable filters, fused: down a ring of rows, then along the result.
#pragma once

#include "kernels.hpp"
#include "rows.hpp"
#include "taps.hpp"

namespace gpufilt {

template <class T> struct TermTaps {
    Taps<T> down, across;
};

template <class T> std::vector<TermTaps<T>> taps_of(const Bank& bank) {
    std::vector<TermTaps<T>> taps;
    for (const Term& term : bank.terms)
        taps.push_back({{term.down.data(), i64(term.down.size()), bank.skip_zeros},
                        {term.across.data(), i64(term.across.size()), bank.skip_zeros}});
    return taps;
}

template <class T> class SeparableRows {
public:
    SeparableRows(const Frame& frame, const Tile& tile, const std::vector<TermTaps<T>>& terms)
        : frame_(frame), terms_(terms), rows_(tile.rows),
          group_(frame.y.step == 1 && frame.y.size > kRowsAtOnce && tile.rows >= kRowsAtOnce ? kRowsAtOnce : 1),
          ring_(frame, tile, frame.y.size + group_ - 1, in_place()), length_(ring_.reader.length()),
          columns_(i64(terms.size()) * group_, length_), phases_(frame.x.step > 1 ? frame.x.step : 0, length_),
          out_length_(tile.pixels * frame.channels), pointers_(std::max(frame.y.size, frame.x.size)) {}

    // For one term with nothing to do along the rows. The writer has kRowsAtOnce lines.
    void filter_down_into(const Writer<T>& writer) { writer_ = &writer; }

    // Rows are taken in order.
    void advance(i64 row) {
        if (row >= first_ + count_) filter_down(row);
        current_ = row - first_;
    }

    __attribute__((noinline)) void filter_across(std::size_t term, T start, T* out) {
        const Taps<T>& taps = terms_[term].across;
        const T* row = is_passed_through(term) ? ring_.rows()[0] : columns_[term * group_ + current_];
        const i64 channels = frame_.channels, step = frame_.x.step;
        const Ahead ahead =
            term ? Ahead{} : ring_.reader.ahead((first_ + current_ + 1) * frame_.y.step + frame_.y.size + group_ - 2);
        if constexpr (std::is_same_v<T, float>) {
            // Grey and RGB Gaussians of sigma 1, 1.5 and 2.
            static constexpr decltype(&chained_folded_sum<4, 1, T>) by_radius[][2] = {
                {chained_folded_sum<4, 1, T>, chained_folded_sum<4, 3, T>},
                {chained_folded_sum<6, 1, T>, chained_folded_sum<6, 3, T>},
                {chained_folded_sum<8, 1, T>, chained_folded_sum<8, 3, T>}};
            const std::size_t index = taps.count() / 4 - 2;
            const bool is_known =
                taps.count() % 4 == 1 && index < std::size(by_radius) && (channels == 1 || channels == 3);
            if (step == 1 && taps.folds && is_known && out_length_ >= kChainedVectors * kLanes<T> * channels)
                return by_radius[index][channels / 3](row, taps.weights.data(), start, out, out_length_, ahead);
        }
        if (step == 1 && taps.folds)
            return folded_sum(row, channels, taps.weights.data(), taps.count(), start, out, out_length_, ahead);
        if (step > 1) split_phases(row);
        for (i64 i = 0; i < taps.count(); ++i) {
            const i64 position = taps.positions[i];
            pointers_[i] = step > 1 ? phases_[position % step] + position / step * channels : row + position * channels;
        }
        weighted_sum(pointers_.data(), taps.weights.data(), taps.count(), start, out, out_length_, ahead);
    }

    const T* centre() const {
        return ring_.rows()[current_ + frame_.y.before] + (frame_.x.before * frame_.channels - direct_first());
    }

private:
    bool is_passed_through(std::size_t term) const {
        const Taps<T>& taps = terms_[term].down;
        return frame_.y.size == 1 && taps.complete && taps.weights[0] == 1;
    }

    __attribute__((noinline)) void filter_down(i64 row) {
        first_ = row;
        count_ = std::min(group_, rows_ - row);
        ring_.advance(row * frame_.y.step, frame_.y.size + count_ - 1);
        const i64 length = in_place() ? ring_.reader.direct_length() : length_;
        for (std::size_t term = 0; term < terms_.size(); ++term) {
            if (is_passed_through(term)) continue;
            const Taps<T>& taps = terms_[term].down;
            T* out[kRowsAtOnce] = {};
            for (i64 r = 0; r < count_; ++r)
                out[r] = writer_ ? writer_->line(row + r) : columns_[term * group_ + r] + direct_first();
            const bool stacks = count_ == kRowsAtOnce && taps.complete;
            if (stacks) stack_down(taps, out, length);
            for (i64 r = 0; r < count_ && !stacks; ++r) {
                for (i64 i = 0; i < taps.count(); ++i) pointers_[i] = ring_.rows()[r + taps.positions[i]];
                weighted_sum(pointers_.data(), taps.weights.data(), taps.count(), T(0), out[r], length);
            }
            const T outside = ring_.reader.fill() == 0 ? 0 : ring_.reader.fill() * taps.sum();
            for (i64 r = 0; r < count_ && in_place(); ++r) ring_.reader.pad(columns_[term * group_ + r], outside);
        }
    }

    void stack_down(const Taps<T>& taps, T* const* out, i64 length) const {
        if constexpr (std::is_same_v<T, float>) {
            // Gaussians of sigma 0.5, 0.75... 2, and the binomials among them.
            static constexpr decltype(&stacked_folded_sums<2, T>) by_radius[] = {
                stacked_folded_sums<2, T>, stacked_folded_sums<3, T>, stacked_folded_sums<4, T>,
                stacked_folded_sums<5, T>, stacked_folded_sums<6, T>, stacked_folded_sums<7, T>,
                stacked_folded_sums<8, T>};
            const std::size_t index = taps.count() / 2 - 2;
            if (taps.folds && index < std::size(by_radius))
                return by_radius[index](ring_.rows(), taps.weights.data(), out, length);
        }
        stacked_sums<T>(ring_.rows(), taps.weights.data(), taps.count(), 1, 0, 0, out, length);
    }

    // More of the image's own rows than this compete for the same cache sets, and copies are faster.
    // A copy does not pay in a short tile, as a volume's are, where it would be mostly halo.
    bool in_place() const {
        return frame_.y.size > 1 && (frame_.y.size <= 5 || (frame_.x.size == 1 && rows_ < 4 * frame_.y.size));
    }
    i64 direct_first() const { return in_place() ? ring_.reader.direct_first() : 0; }

    // Deals pixels into `step` rows, so that a decimating pass reads contiguously.
    void split_phases(const T* __restrict row) {
        const i64 channels = frame_.channels, step = frame_.x.step, pixels = length_ / channels;
        if (step == 2 && channels == 1) {
            T* __restrict even = phases_[0], * __restrict odd = phases_[1];
            for (i64 x = 0; x < pixels / 2; ++x) even[x] = row[2 * x], odd[x] = row[2 * x + 1];
            if (pixels % 2) even[pixels / 2] = row[pixels - 1];
            return;
        }
        // Whole pixels move as 16 bytes, of which the next pixel overwrites the surplus.
        const i64 bytes = channels * i64(sizeof(T));
        for (i64 phase = 0; phase < step; ++phase) {
            T* to = phases_[phase];
            const T* from = row + phase * channels;
            const i64 count = divide_up(pixels - phase, step);
            if (bytes <= 16)
                for (i64 x = 0; x < count; ++x) std::memcpy(to + x * channels, from + x * step * channels, 16);
            else
                for (i64 x = 0; x < count; ++x) std::memcpy(to + x * channels, from + x * step * channels, bytes);
        }
    }

    const Frame& frame_;
    const std::vector<TermTaps<T>>& terms_;
    const i64 rows_, group_;
    Ring<T> ring_;
    const i64 length_;
    Rows<T> columns_, phases_;
    const i64 out_length_;
    std::vector<const T*> pointers_;
    const Writer<T>* writer_ = nullptr;
    i64 first_ = 0, count_ = 0, current_ = 0;
};

extern template class SeparableRows<float>;
extern template class SeparableRows<double>;

}  // namespace gpufilt
