// The two passes of separable filters, fused: down a band of rows, then along the result.
#pragma once

#include "base/kernels.hpp"
#include "linear/halver.hpp"
#include "rows/bands.hpp"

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

// Bands of kRowsAtOnce rows are taken in order. `row` counts from the band's first.
template <class T> class SeparableRows {
public:
    SeparableRows(const Frame& frame, const Tile& tile, const std::vector<TermTaps<T>>& terms);
    ~SeparableRows();

    void filter_down(i64 first);
    // Between the passes, where there is one term.
    void divide_line(i64 row, T divisor);
    void filter_across(std::size_t term, i64 row, T start, T* out);

    // Stands for both passes, where there is one term with nothing to do along the rows. The writer has
    // kRowsAtOnce lines.
    void filter_down_into(i64 first, const Writer<T>& writer);
    // out = sums + keep * the window's own pixel + offset.
    void add_centre(i64 row, T keep, T offset, const T* sums, T* out) const;

private:
    void advance(i64 first);
    void sum_down(std::size_t term, T* const* out, const Ahead* ahead);
    void split_phases(const T* line);

    Bands<T> bands_;
    const Frame& frame_;
    const std::vector<TermTaps<T>>& terms_;
    const i64 height_, out_length_;
    i64 first_ = 0, count_ = 0;
    // The band's input rows. With a step, `dealt_` has every step-th of them, from each phase on.
    std::vector<const void*> rows_, dealt_, pointers_;
    std::vector<i64> offsets_;  // For each tap of a decimating pass, within `phases_`.
    std::vector<T> dealt_weights_;
    std::vector<Column<T>> columns_;    // For each term, one for each phase; none if too short to stack.
    std::vector<u8> is_source_a_line_;  // For each term: whether the pass down has nothing to do.
    // A step along the rows has a halver for each term, or else phases.
    using Real = std::conditional_t<std::is_floating_point_v<T>, T, float>;
    std::vector<Halver<Real>> halvers_;
    std::optional<Rows<T>> phases_;
};

}  // namespace gpufilt
