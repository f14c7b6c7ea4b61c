// Direct correlation of one tile. Zero weights are no part of the window.
#pragma once

#include "linear/taps.hpp"
#include "rows/rows.hpp"

namespace gpufilt {

template <class T> class DenseFilter {
public:
    DenseFilter(const Frame& frame, const double* weights, double offset);
    void filter(const Tile& tile) const;

private:
    void filter_stacked(const Tile& tile) const;
    void filter_listed(const Tile& tile) const;

    const Frame& frame_;
    const T offset_;
    const Taps<T> taps_;
    std::vector<Offset> offsets_;
    std::vector<T> by_column_;  // Empty where rows cannot be stacked.
};

}  // namespace gpufilt
