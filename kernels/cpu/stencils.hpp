// Gives a stencil its kernel, after checking what the kernel's memory safety rests on.
#pragma once

#include <optional>

#include "kernels.hpp"
#include "stages.hpp"

namespace gpufilt {

using Footprint = std::vector<u8>;

class StencilBuilder : public Stencil {
public:
    explicit StencilBuilder(Stencil geometry);

    // Float32 arithmetic is done again in float64 wherever its range falls short.
    void separable(Bank bank);
    void dense(Weights weights, double offset, bool precise, i64 fourier_side);
    void box_mean(double offset, bool precise);

    void box_extreme(bool maximum, bool omit_nan);
    void run_extreme(std::vector<Run> runs, bool maximum, bool omit_nan);

    // Without ranks, the pixel's own rank. The other rank methods can leave no value out, so if this
    // is set first they hand it the windows with NaN or, under `shrink`, at the edges.
    void ordinal_rank(Footprint footprint, std::optional<std::vector<i32>> rank_for_count, bool omit_nan, double scale);
    void compiled_median();
    void network_rank(Footprint footprint, bool shared, Program sort, Program select);
    void histogram_rank(std::optional<i64> rank, double scale);
    void direct_pixel_rank(Footprint footprint, double scale);

    void ridges(Bank gradient, double low, double high, bool euclidean);

private:
    void set_real(std::function<int(const Frame&, bool)> run, bool precise);
    void set_rank(std::function<bool(const Frame&)> run);
    void check_terms(const Bank& bank) const;
    i64 count_of(const Footprint& footprint) const;
    void require_planar() const { require(!decimates_ && planes_ == 1, "the window must be 2-D"); }
    void require_same_type() const { require(!decimates_ && in_type == out_type, "types differ"); }

    i64 planes_ = 1, height_ = 1, width_ = 1;
    bool decimates_ = false, omits_nan_ = false;
};

}  // namespace gpufilt
