// Every CPU kernel. Most give a `Method`. The others filter a whole frame, and return the floating-point flags that
// they raised if they compute in float.
#pragma once

#include <array>
#include <optional>

#include "base/methods.hpp"

namespace gpufilt {

using Weights = std::vector<double>;

struct Term {
    Weights down, across;
};

// `whole` is in 16 bits, for bytes and weights whose sums cannot leave that range.
enum class Arithmetic { whole, single, precise };

// combine(terms) + keep * pixel + offset, where the terms are added or taken as a vector's length.
struct Bank {
    std::vector<Term> terms;
    bool magnitude = false, skip_zeros = false;
    double keep = 0, offset = 0;
};
Method separable(const Frame& frame, const Bank& bank, Arithmetic arithmetic, bool has_nan);

// A symmetric average up to its middle, in units of 2^-15, and the most levels that a pass with it can be off by.
struct FixedMask {
    std::vector<i16> half;
    double error = 0;
};
std::optional<FixedMask> in_fixed_point(const Weights& mask);
// Only zeros may lie outside.
Method smooth_bytes(const Frame& frame, const i16* down, const i16* across);

Method dense(const Frame& frame, const double* weights, double offset, Arithmetic arithmetic);
// The inputs that one transform takes. `pixels` makes whole vectors, and `points` is a power of two.
struct FourierBlock {
    i64 planes, rows, pixels, points;
};
int dense_fourier(const Frame& frame, const double* weights, double offset, bool precise, const FourierBlock& block);

// As `gpufilt._engines.cpu.blocked_masks` lays it out.
struct BlockedMask {
    i64 block, nodes;
    Weights moments, middle, outputs;
    double offset;
    bool is_average, is_odd;  // Results then stay within their inputs' range, or are 0 where those are flat.
};
int smooth_blocks(const Frame& frame, const BlockedMask& mask, bool precise);

// For unsigned 8- and 16-bit input. There is none if the sums might not fit.
std::optional<Method> mean_by_running_sums(const Frame& frame, double offset, bool precise);
std::optional<Method> variance_by_running_sums(const Frame& frame, bool root);
Method box_mean(const Frame& frame, double offset, bool precise, bool has_nan);
Method box_variance(const Frame& frame, bool root, bool precise);
Method box_extreme(const Frame& frame, bool maximum, bool omit_nan, bool has_nan);

template <class F> auto with_type_of(Arithmetic arithmetic, F&& body) {
    return arithmetic == Arithmetic::whole    ? body(i16{})
           : arithmetic == Arithmetic::single ? body(float{})
                                              : body(double{});
}

struct Run {
    i32 plane, y, x, length;
};
Method run_extreme(const Frame& frame, const std::vector<Run>& runs, bool maximum, bool omit_nan);
bool has_extreme_pixels(Type type, i64 height, i64 width, i64 channels);
void extreme_pixels(const Frame& frame, const std::vector<Run>& runs, bool maximum, bool omit_nan);

void non_flat(const Frame& frame, const u8* footprint, const double* heights, bool maximum);

// As `gpufilt._graph.primitives.Bilateral` has them.
struct BilateralWeights {
    Weights exponents;
    double sigma;
    i64 colors, guides;
    bool weighted;
};
void bilateral(const Frame& frame, const BilateralWeights& weights, bool precise);

// A selection network as `gpufilt._engines.compiled.networks.as_program` lays it out.
struct Program {
    i64 scratch;
    std::vector<std::array<i32, 4>> exchanges;
};
// Which rank to take among each count of numbers, up to all of the window.
struct Ranks {
    std::vector<i32> for_count;
    bool omit_nan;
};
// `shared` means that the footprint is the same in every column. Networks that find one rank cannot omit a NaN,
// and give up if they would have to.
bool has_compiled_network(i64 columns, i64 column_length, i64 key_bytes, i64 channels, bool is_median);
Method compiled_rank(const Frame& frame, const Ranks& ranks, bool has_nan);
Method network_rank(const Frame& frame, const u8* footprint, bool shared, const Program& sort, const Program& select,
                    bool omit_nan);

// These two know no `shrink`.
void bisected_rank(const Frame& frame, const u8* footprint, i64 rank);
bool has_pivot_rank(i64 planes, i64 height, i64 width, const u8* footprint);
void pivot_rank(const Frame& frame, const u8* footprint, const i32* rank_for_count, bool omit_nan);

// In both, no rank asks for the number of values up to the pixel's own, times `scale` over their count.
void histogram_rank(const Frame& frame, const i64* rank, double scale);
void ordinal_rank(const Frame& frame, const u8* footprint, const i32* rank_for_count, bool omit_nan, double scale);
void direct_pixel_rank(const Frame& frame, const u8* footprint, double scale);

enum Ridge : u8 { no_ridge, weak_ridge, strong_ridge };
void ridges(const Frame& frame, const Bank& gradient, bool precise, double low, double high, bool euclidean);

// Contiguous planes, changed in place.
struct Planes {
    u8* data;
    i64 count, height, width;
    Threads threads;
};
void hysteresis(const Planes& planes);
void thin(const Planes& planes, const u8* removable, i64 max_iterations);

}  // namespace gpufilt
