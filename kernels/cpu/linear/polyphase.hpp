// Resampling by masks that repeat with a period: down the columns, and then along the rows.
#pragma once

#include "base/kernels.hpp"

namespace gpufilt {

// Output i weighs `taps` inputs from (start + i * step) / period on, rounded down.
// It takes the weights of phase i % period.
struct Phases {
    i64 start = 0, step = 1, period = 1, taps = 1;
    Weights weights{1};

    i64 first_input(i64 output) const {
        const i64 scaled = start + output * step;
        return scaled >= 0 ? scaled / period : -divide_up(-scaled, period);
    }
    const double* weights_of(i64 output) const { return &weights[output % period * taps]; }
    bool is_identity() const { return start == 0 && step == period && taps == 1; }
};

// The frame's axes have windows of one pixel, and cover the inputs of `results`, which are outputs of the whole image.
// Rows of results go to `out`, whose own input is ignored. Zero weights are no part of the window.
std::unique_ptr<BandFilter> polyphase_filter(const Frame& in, const Frame& out, const Tile& results, const Phases& down,
                                             const Phases& across, bool precise);

}  // namespace gpufilt
