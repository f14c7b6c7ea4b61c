#include "stencils.hpp"

#include <cfenv>
#include <cmath>

namespace gpufilt {
namespace {

// Float32 loses digits in squares and products of values below this.
constexpr float kTiny = 1e-15f;

bool is_all_tiny(const Frame& frame) {
    Box box(frame.outer.size() + 1);
    Shape strides(box.size());
    for (std::size_t index = 0; index < box.size(); ++index) {
        const Axis& axis = index < frame.outer.size() ? frame.outer[index] : frame.y;
        box[index] = {0, axis.length}, strides[index] = axis.stride_bytes;
    }
    Counter rows(box, box.size());
    do {
        const float* row = reinterpret_cast<const float*>(frame.in + rows.offset(strides));
        if (std::any_of(row, row + frame.x.length * frame.channels, [](float v) { return std::fabs(v) >= kTiny; }))
            return false;
    } while (rows.advance());
    return true;
}

void check_program(const Program& program, i64 inputs, i64 outputs) {
    require(program.scratch >= 0 && program.scratch < 1 << 20, "bad program");
    const i64 slots = inputs + outputs + program.scratch;
    const auto is_result = [&](i32 slot) { return slot == -1 || (slot >= inputs && slot < slots); };
    for (const auto [a, b, low, high] : program.exchanges)
        require(a >= 0 && a < slots && b >= 0 && b < slots && is_result(low) && is_result(high) && low != high,
                "bad program");
}

}  // namespace

StencilBuilder::StencilBuilder(Stencil geometry) : Stencil(std::move(geometry)) {
    const std::size_t ndim = sizes.size();
    require(befores.size() == ndim && leads.size() == ndim && steps.size() == ndim, "dimensions differ");
    require(rows >= -1 && rows < columns && columns < i64(ndim) && channels >= 1, "bad axes");
    double elements = 1;
    for (i64 axis = 0; axis < i64(ndim); ++axis) {
        require(befores[axis] >= 0 && befores[axis] < sizes[axis] && steps[axis] >= 1 && steps[axis] <= 64,
                "bad window");
        require(leads[axis] == befores[axis] || (leads[axis] == 0 && border == Border::nearest), "bad window");
        require((elements *= double(sizes[axis])) < 0x1p31, "window too large");
        require(axis <= rows || axis == columns || (sizes[axis] == 1 && steps[axis] == 1), "bad axes");
        (axis == columns ? width_ : axis == rows ? height_ : planes_) *= sizes[axis];
        decimates_ |= steps[axis] > 1;
    }
}

void StencilBuilder::set_real(std::function<int(const Frame&, bool)> run, bool precise) {
    kernel = [run = std::move(run), precise](const Frame& frame) {
        const int flags = run(frame, precise);
        if (!precise &&
            (flags & FE_OVERFLOW || (flags & FE_UNDERFLOW && frame.in_type == Type::f32 && is_all_tiny(frame))))
            run(frame, true);
    };
}

void StencilBuilder::set_rank(std::function<bool(const Frame&)> run) {
    require(kernel || border != Border::shrink, "shrink needs the ordinal method for its edges");
    if (border == Border::shrink) edge_kernel = kernel;
    kernel = [run = std::move(run), with_nan = omits_nan_ ? kernel : nullptr](const Frame& frame) {
        if (run(frame) && with_nan) with_nan(frame);
    };
}

void StencilBuilder::check_terms(const Bank& bank) const {
    require(planes_ == 1 && (bank.terms.size() == 1 || bank.terms.size() == 2), "one or two 2-D terms are needed");
    for (const Term& term : bank.terms)
        require(i64(term.down.size()) == height_ && i64(term.across.size()) == width_, "mask and window differ");
}

i64 StencilBuilder::count_of(const Footprint& footprint) const {
    require(!decimates_ && i64(footprint.size()) == planes_ * height_ * width_, "mask and window differ");
    const i64 count = i64(footprint.size()) - std::count(footprint.begin(), footprint.end(), 0);
    require(count > 0, "empty footprint");
    return count;
}

void StencilBuilder::separable(Bank bank) {
    check_terms(bank);
    require(bank.keep == 0 || !decimates_, "a decimating filter cannot keep the pixel");
    Bank wide = bank;
    wide.precise = true;
    set_real(
        [bank, wide](const Frame& frame, bool precise) { return gpufilt::separable(frame, precise ? wide : bank); },
        bank.precise);
}

void StencilBuilder::dense(Weights weights, double offset, bool precise, i64 side) {
    require(!decimates_ && i64(weights.size()) == planes_ * height_ * width_, "mask and window differ");
    if (side) require_planar();
    require(
        !side || (side >= std::max<i64>({16, height_, width_}) && side <= 1 << 14 && __builtin_popcountll(side) == 1),
        "bad transform size");
    set_real(
        [weights = std::move(weights), offset, side](const Frame& frame, bool wide) {
            return side ? dense_fourier(frame, weights.data(), offset, wide, side)
                        : gpufilt::dense(frame, weights.data(), offset, wide);
        },
        precise);
}

void StencilBuilder::box_mean(double offset, bool precise) {
    require_planar();
    set_real([offset](const Frame& frame, bool wide) { return gpufilt::box_mean(frame, offset, wide); }, precise);
}

void StencilBuilder::box_extreme(bool maximum, bool omit_nan) {
    require_planar(), require_same_type();
    kernel = [=](const Frame& frame) { gpufilt::box_extreme(frame, maximum, omit_nan); };
}

void StencilBuilder::run_extreme(std::vector<Run> runs, bool maximum, bool omit_nan) {
    require_same_type();
    require(!runs.empty(), "no runs");
    for (const Run& run : runs)
        require(run.plane >= 0 && run.plane < planes_ && run.y >= 0 && run.y < height_ && run.x >= 0 &&
                    run.length > 0 && run.length <= width_ - run.x,
                "run outside the window");
    kernel = [runs = std::move(runs), maximum, omit_nan](const Frame& frame) {
        gpufilt::run_extreme(frame, runs, maximum, omit_nan);
    };
}

void StencilBuilder::ordinal_rank(Footprint footprint, std::optional<std::vector<i32>> ranks, bool omit_nan,
                                  double scale) {
    const i64 count = count_of(footprint);
    if (ranks) {
        require_same_type();
        require(i64(ranks->size()) == count + 1, "one rank is needed for each count");
        for (i64 n = 1; n <= count; ++n) require((*ranks)[n] >= 0 && (*ranks)[n] < n, "rank outside the window");
    }
    omits_nan_ = omit_nan;
    kernel = [footprint = std::move(footprint), ranks = std::move(ranks), omit_nan, scale](const Frame& frame) {
        gpufilt::ordinal_rank(frame, footprint.data(), ranks ? ranks->data() : nullptr, omit_nan, scale);
    };
}

void StencilBuilder::compiled_median() {
    require_same_type();
    require(has_compiled_median(width_, planes_ * height_, size_of(in_type), channels),
            "no compiled median of this size");
    set_rank(gpufilt::compiled_median);
}

void StencilBuilder::network_rank(Footprint footprint, bool shared, Program sort, Program select) {
    require_same_type();
    const i64 count = count_of(footprint), line = shared ? count / width_ : 0;
    for (std::size_t i = 0; shared && i < footprint.size(); ++i)
        require(!footprint[i] == !footprint[i - i % width_], "columns differ");
    check_program(sort, line, line), check_program(select, count, 1);
    set_rank([=](const Frame& frame) { return gpufilt::network_rank(frame, footprint.data(), shared, sort, select); });
}

void StencilBuilder::histogram_rank(std::optional<i64> rank, double scale) {
    require_planar();
    require(size_of(in_type) == 1, "histograms need 8-bit values");
    if (rank) require_same_type(), require(*rank >= 0 && *rank < height_ * width_, "rank outside the window");
    set_rank([=](const Frame& frame) { return gpufilt::histogram_rank(frame, rank ? &*rank : nullptr, scale), false; });
}

void StencilBuilder::direct_pixel_rank(Footprint footprint, double scale) {
    require(count_of(footprint) < (size_of(in_type) == 1 ? 1 << 8 : 1 << 16), "window too large to count in");
    set_rank([=](const Frame& frame) { return gpufilt::direct_pixel_rank(frame, footprint.data(), scale), false; });
}

void StencilBuilder::ridges(Bank gradient, double low, double high, bool euclidean) {
    check_terms(gradient);
    require(gradient.terms.size() == 2 && channels == 1 && out_type == Type::u8 && !decimates_,
            "ridges need grey planes");
    require(rows >= 0 && rows + 2 == i64(sizes.size()), "ridges need the last two axes");
    needs_whole_planes = true;
    kernel = [=](const Frame& frame) { gpufilt::ridges(frame, gradient, low, high, euclidean); };
}

}  // namespace gpufilt
