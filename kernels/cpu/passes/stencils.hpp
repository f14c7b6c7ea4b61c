// Gives a stencil its kernel, after checking what the kernel's memory safety rests on.
#pragma once

#include <optional>

#include "base/kernels.hpp"
#include "passes/stages.hpp"

namespace gpufilt {

using Footprint = std::vector<u8>;

class StencilBuilder : public Stencil {
public:
    explicit StencilBuilder(Stencil geometry);

    // Float32 arithmetic is done again in float64 wherever its range falls short.
    // The first of these that can do it: fixed point within so many levels, whole numbers, and `real`.
    void weighted_sum(Bank bank, Arithmetic real, double most_fixed_error);
    void dense(Weights weights, double offset, Arithmetic arithmetic, std::optional<FourierBlock> fourier);
    // In place of the separable kernel that was set before it, which still gets infinities and the like.
    void smooth_blocks(BlockedMask mask, bool precise);
    void box_mean(double offset, bool precise);
    void box_variance(bool root, bool precise);

    void box_extreme(bool maximum, bool omit_nan);
    // Without runs, over the box.
    void extreme_pixels(std::vector<Run> runs, bool maximum, bool omit_nan);
    void run_extreme(std::vector<Run> runs, bool maximum, bool omit_nan);
    void non_flat(Footprint footprint, Weights heights, bool maximum);
    void bilateral(BilateralWeights weights, bool precise);

    // Without ranks, the pixel's own rank. A later method hands an earlier one what it cannot do: the edges
    // under `shrink`, which only this one knows, and NaN that it would have to omit.
    void ordinal_rank(Footprint footprint, std::optional<std::vector<i32>> rank_for_count, bool omit_nan, double scale);
    void pivot_rank(Footprint footprint, std::vector<i32> rank_for_count, bool omit_nan);
    void compiled_rank(std::vector<i32> rank_for_count, bool omit_nan);
    void network_rank(Footprint footprint, bool shared, Program sort, Program select, bool omit_nan);
    void bisected_rank(Footprint footprint, i64 rank);
    void histogram_rank(std::optional<i64> rank, double scale);
    void direct_pixel_rank(Footprint footprint, double scale);

    void ridges(Bank gradient, bool precise, double low, double high, bool euclidean);

    const char* method = "";  // Of a weighted sum.

private:
    // False unless both masks are averages that fixed point keeps within so many levels.
    bool try_smooth_bytes(const Term& term, double most_error);
    bool may_be_whole() const { return size_of(in_type) == 1 && border != Border::shrink; }
    void set_choice(MethodChoice choose);
    void set_real(std::function<Method(const Frame&, Arithmetic, bool has_nan)> choose, Arithmetic arithmetic);
    void set_network(MethodChoice choose, bool omit_nan);
    // `run` returns whether it has finished.
    void set_rank(std::function<bool(const Frame&)> run);
    void check_runs(const std::vector<Run>& runs) const;
    void check_terms(const Bank& bank) const;
    void check_ranks(const std::vector<i32>& rank_for_count, i64 count) const;
    i64 count_of(const Footprint& footprint) const;
    void require_planar() const { require(!decimates_ && planes_ == 1, "the window must be 2-D"); }
    void require_same_type() const { require(!decimates_ && in_type == out_type, "types differ"); }

    i64 planes_ = 1, height_ = 1, width_ = 1;
    bool decimates_ = false;
};

// `geometry` has no kernel. A row of the table has the masks down and across, `keep` and `offset`.
void add_per_image(Pass& pass, int source, int table, Shape shape, const Stencil& geometry, Arithmetic real,
                   double most_fixed_error);

}  // namespace gpufilt
