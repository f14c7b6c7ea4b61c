// Every CPU kernel. Those that compute in float return the floating-point flags they raised.
#pragma once

#include <array>

#include "frame.hpp"

namespace gpufilt {

using Weights = std::vector<double>;

struct Term {
    Weights down, across;
};

// combine(terms) + keep * pixel + offset, where the terms are added or taken as a vector's length.
struct Bank {
    std::vector<Term> terms;
    bool magnitude = false, skip_zeros = false, precise = false;
    double keep = 0, offset = 0;
};
int separable(const Frame& frame, const Bank& bank);

int dense(const Frame& frame, const double* weights, double offset, bool precise);
int dense_fourier(const Frame& frame, const double* weights, double offset, bool precise, i64 side);

// For unsigned 8- and 16-bit input. False if the sums might not fit, or there is no box to speak of.
bool try_mean_by_running_sums(const Frame& frame, double offset, bool precise);
int box_mean(const Frame& frame, double offset, bool precise);
void box_extreme(const Frame& frame, bool maximum, bool omit_nan);

struct Run {
    i32 plane, y, x, length;
};
void run_extreme(const Frame& frame, const std::vector<Run>& runs, bool maximum, bool omit_nan);

// A selection network as `gpufilt._engines.compiled.networks.as_program` lays it out.
struct Program {
    i64 scratch;
    std::vector<std::array<i32, 4>> exchanges;
};
// These return whether they met a NaN. `shared` means that the footprint is the same in every column.
bool has_compiled_median(i64 columns, i64 column_length, i64 key_bytes, i64 channels);
bool compiled_median(const Frame& frame);
bool network_rank(const Frame& frame, const u8* footprint, bool shared, const Program& sort, const Program& select);

// In both, no rank asks for the number of values up to the pixel's own, times `scale` over their count.
void histogram_rank(const Frame& frame, const i64* rank, double scale);
void ordinal_rank(const Frame& frame, const u8* footprint, const i32* rank_for_count, bool omit_nan, double scale);
void direct_pixel_rank(const Frame& frame, const u8* footprint, double scale);

enum Ridge : u8 { no_ridge, weak_ridge, strong_ridge };
void ridges(const Frame& frame, const Bank& gradient, double low, double high, bool euclidean);

// Contiguous planes, changed in place.
struct Planes {
    u8* data;
    i64 count, height, width;
    Threads threads;
};
void hysteresis(const Planes& planes);
void thin(const Planes& planes, const u8* removable, i64 max_iterations);

}  // namespace gpufilt
