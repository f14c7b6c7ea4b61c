#include "passes/stencils.hpp"

#include <cmath>

#include "linear/weights.hpp"

namespace gpufilt {
namespace {

const char* name_of(Arithmetic arithmetic) {
    if (arithmetic == Arithmetic::whole) return "int16";
    return arithmetic == Arithmetic::single ? "float32" : "float64";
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

void StencilBuilder::set_choice(MethodChoice choose) {
    choice = std::move(choose);
    kernel = [choose = choice](const Frame& frame) { require(filter_frame(frame, choose), "no method is left"); };
}

void StencilBuilder::set_real(std::function<Method(const Frame&, Arithmetic, bool)> choose, Arithmetic arithmetic) {
    require(arithmetic != Arithmetic::whole || may_be_whole(), "16 bits are for bytes");
    method = name_of(arithmetic);
    set_choice([choose = std::move(choose), arithmetic](const Frame& frame, Caution caution) {
        return choose(frame, caution.exceeds_float32 ? Arithmetic::precise : arithmetic, caution.has_nan);
    });
}

void StencilBuilder::set_network(MethodChoice choose, bool omit_nan) {
    set_rank([choose](const Frame& frame) { return filter_frame(frame, choose); });
    is_exact = true;
    if (!omit_nan && !edge_kernel) choice = std::move(choose);
}

void StencilBuilder::set_rank(std::function<bool(const Frame&)> run) {
    require(kernel || border != Border::shrink, "shrink needs the ordinal method for its edges");
    if (border == Border::shrink && !edge_kernel) edge_kernel = kernel;
    choice = nullptr;
    kernel = [run = std::move(run), earlier = kernel](const Frame& frame) {
        if (!run(frame)) earlier(frame);
    };
}

void StencilBuilder::check_ranks(const std::vector<i32>& ranks, i64 count) const {
    require_same_type();
    require(i64(ranks.size()) == count + 1, "one rank is needed for each count");
    for (i64 n = 1; n <= count; ++n) require(ranks[n] >= 0 && ranks[n] < n, "rank outside the window");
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

void StencilBuilder::weighted_sum(Bank bank, Arithmetic real, double most_fixed_error) {
    check_terms(bank);
    require(bank.keep == 0 || !decimates_, "a decimating filter cannot keep the pixel");
    const bool is_bare = bank.terms.size() == 1 && !bank.magnitude && bank.keep == 0 && bank.offset == 0;
    if (most_fixed_error > 0 && is_bare && try_smooth_bytes(bank.terms[0], most_fixed_error)) {
        method = "16-bit fixed point";
        return;
    }
    const Arithmetic chosen = may_be_whole() && fits_int16(bank, fill) ? Arithmetic::whole : real;
    if (chosen != Arithmetic::whole && is_float(out_type)) put_on_grid(bank, chosen);
    set_real([bank = std::move(bank)](const Frame& frame, Arithmetic own,
                                      bool has_nan) { return separable(frame, bank, own, has_nan); },
             chosen);
}

bool StencilBuilder::try_smooth_bytes(const Term& term, double most_error) {
    require_planar(), require_same_type();
    require(in_type == Type::u8 && fill == 0 && border != Border::shrink, "fixed point is for bytes");
    const auto y = in_fixed_point(term.down), x = in_fixed_point(term.across);
    if (!y || !x || y->error + x->error > most_error) return false;
    set_choice([y, x](const Frame& frame, Caution) { return smooth_bytes(frame, y->half.data(), x->half.data()); });
    return true;
}

void StencilBuilder::dense(Weights weights, double offset, Arithmetic arithmetic, std::optional<FourierBlock> fourier) {
    require(!decimates_ && i64(weights.size()) == planes_ * height_ * width_, "mask and window differ");
    if (!fourier) {
        const auto direct = [weights = std::move(weights), offset](const Frame& frame, Arithmetic own, bool) {
            return gpufilt::dense(frame, weights.data(), offset, own);
        };
        return set_real(direct, arithmetic);
    }
    const auto [planes, rows, pixels, points] = *fourier;
    require(planes >= planes_ && rows >= height_ && pixels >= width_ && pixels % kLanes<float> == 0, "bad block");
    require(points >= 64 * kLanes<float> && points <= 1 << 28 && __builtin_popcountll(points) == 1 &&
                double(planes) * double(rows) * double(pixels) <= double(points),
            "bad transform size");
    method = name_of(arithmetic);
    const bool precise = arithmetic == Arithmetic::precise;
    kernel = [weights = std::move(weights), offset, block = *fourier, precise](const Frame& frame) {
        const int flags = dense_fourier(frame, weights.data(), offset, precise, block);
        if (!precise && has_left_its_range(frame, flags)) dense_fourier(frame, weights.data(), offset, true, block);
    };
}

void StencilBuilder::non_flat(Footprint footprint, Weights heights, bool maximum) {
    count_of(footprint);
    require(heights.size() == footprint.size() && out_type >= Type::f32, "the heights do not fit");
    kernel = [=](const Frame& frame) { gpufilt::non_flat(frame, footprint.data(), heights.data(), maximum); };
}

void StencilBuilder::bilateral(BilateralWeights weights, bool precise) {
    require(!decimates_ && i64(weights.exponents.size()) == planes_ * height_ * width_, "mask and window differ");
    require(weights.colors > 0 && weights.guides >= 0 && channels <= 64 &&
                weights.colors + weights.guides + weights.weighted == channels,
            "channels differ");
    kernel = [=](const Frame& frame) { gpufilt::bilateral(frame, weights, precise); };
}

void StencilBuilder::smooth_blocks(BlockedMask mask, bool precise) {
    require_planar();
    const i64 size = width_ * height_;
    require(kernel && (width_ == 1 || height_ == 1), "the window must be 1-D");
    require(mask.nodes >= 4 && mask.nodes <= mask.block && 2 * mask.block < size, "bad block");
    const i64 blocks = (size - 1) / mask.block - 1;
    require(i64(mask.moments.size()) == mask.nodes * mask.block &&
                i64(mask.middle.size()) == mask.nodes * blocks * mask.nodes &&
                i64(mask.outputs.size()) == mask.block * (size - blocks * mask.block + mask.nodes),
            "mask and window differ");
    choice = nullptr;
    kernel = [mask = std::move(mask), precise, direct = kernel](const Frame& frame) {
        const int flags = gpufilt::smooth_blocks(frame, mask, precise);
        if (flags & kInvalid || has_left_its_range(frame, flags)) direct(frame);
    };
}

void StencilBuilder::box_mean(double offset, bool precise) {
    require_planar();
    set_real([offset](const Frame& frame, Arithmetic own,
                      bool has_nan) { return gpufilt::box_mean(frame, offset, own == Arithmetic::precise, has_nan); },
             precise ? Arithmetic::precise : Arithmetic::single);
}

void StencilBuilder::box_variance(bool root, bool precise) {
    require_planar(), require(border != Border::shrink, "a variance's window must be whole");
    set_choice([root, precise](const Frame& frame, Caution caution) {
        return gpufilt::box_variance(frame, root, precise || caution.exceeds_float32);
    });
}

void StencilBuilder::box_extreme(bool maximum, bool omit_nan) {
    require_planar(), require_same_type();
    is_exact = true;
    set_choice([=](const Frame& frame, Caution caution) {
        return gpufilt::box_extreme(frame, maximum, omit_nan, caution.has_nan);
    });
}

void StencilBuilder::check_runs(const std::vector<Run>& runs) const {
    for (const Run& run : runs)
        require(run.plane >= 0 && run.plane < planes_ && run.y >= 0 && run.y < height_ && run.x >= 0 &&
                    run.length > 0 && run.length <= width_ - run.x,
                "run outside the window");
}

void StencilBuilder::extreme_pixels(std::vector<Run> runs, bool maximum, bool omit_nan) {
    require_planar(), require_same_type(), check_runs(runs);
    require(std::is_sorted(runs.begin(), runs.end(), [](const Run& a, const Run& b) { return a.length < b.length; }),
            "runs must not get shorter");
    require(has_extreme_pixels(in_type, height_, width_, channels), "no kernel for such pixels");
    kernel = [=](const Frame& frame) { gpufilt::extreme_pixels(frame, runs, maximum, omit_nan); };
}

void StencilBuilder::run_extreme(std::vector<Run> runs, bool maximum, bool omit_nan) {
    require_same_type(), check_runs(runs);
    require(!runs.empty(), "no runs");
    set_choice([runs = std::move(runs), maximum, omit_nan](const Frame& frame, Caution) {
        return gpufilt::run_extreme(frame, runs, maximum, omit_nan);
    });
}

void StencilBuilder::ordinal_rank(Footprint footprint, std::optional<std::vector<i32>> ranks, bool omit_nan,
                                  double scale) {
    const i64 count = count_of(footprint);
    if (ranks) check_ranks(*ranks, count);
    kernel = [footprint = std::move(footprint), ranks = std::move(ranks), omit_nan, scale](const Frame& frame) {
        gpufilt::ordinal_rank(frame, footprint.data(), ranks ? ranks->data() : nullptr, omit_nan, scale);
    };
}

void StencilBuilder::pivot_rank(Footprint footprint, std::vector<i32> ranks, bool omit_nan) {
    check_ranks(ranks, count_of(footprint));
    require(has_pivot_rank(planes_, height_, width_, footprint.data()), "no pivots for this footprint");
    set_rank(
        [=](const Frame& frame) { return gpufilt::pivot_rank(frame, footprint.data(), ranks.data(), omit_nan), true; });
}

void StencilBuilder::compiled_rank(std::vector<i32> ranks, bool omit_nan) {
    const i64 count = planes_ * height_ * width_;
    check_ranks(ranks, count);
    require(has_compiled_network(width_, planes_ * height_, size_of(in_type), channels, ranks[count] == count / 2),
            "no compiled network of this size");
    const auto choose = [all = Ranks{std::move(ranks), omit_nan}](const Frame& frame, Caution caution) {
        return gpufilt::compiled_rank(frame, all, caution.has_nan);
    };
    set_network(choose, omit_nan);
}

void StencilBuilder::bisected_rank(Footprint footprint, i64 rank) {
    require_same_type();
    const i64 count = count_of(footprint);
    require(size_of(in_type) == 1 && count <= 255 && rank >= 0 && rank < count, "bisection counts bytes in bytes");
    set_rank([=](const Frame& frame) { return gpufilt::bisected_rank(frame, footprint.data(), rank), true; });
}

void StencilBuilder::network_rank(Footprint footprint, bool shared, Program sort, Program select, bool omit_nan) {
    require_same_type();
    const i64 count = count_of(footprint), line = shared ? count / width_ : 0;
    for (std::size_t i = 0; shared && i < footprint.size(); ++i)
        require(!footprint[i] == !footprint[i - i % width_], "columns differ");
    check_program(sort, line, line), check_program(select, count, 1);
    const auto choose = [=](const Frame& frame, Caution caution) {
        return caution.has_nan ? Method{}
                               : gpufilt::network_rank(frame, footprint.data(), shared, sort, select, omit_nan);
    };
    set_network(choose, omit_nan);
}

void StencilBuilder::histogram_rank(std::optional<i64> rank, double scale) {
    require_planar();
    require(size_of(in_type) == 1, "histograms need 8-bit values");
    if (rank) require_same_type(), require(*rank >= 0 && *rank < height_ * width_, "rank outside the window");
    set_rank([=](const Frame& frame) { return gpufilt::histogram_rank(frame, rank ? &*rank : nullptr, scale), true; });
}

void StencilBuilder::direct_pixel_rank(Footprint footprint, double scale) {
    count_of(footprint);
    set_rank([=](const Frame& frame) { return gpufilt::direct_pixel_rank(frame, footprint.data(), scale), true; });
}

void StencilBuilder::ridges(Bank gradient, bool precise, double low, double high, bool euclidean) {
    check_terms(gradient);
    require(gradient.terms.size() == 2 && channels == 1 && out_type == Type::u8 && !decimates_,
            "ridges need grey planes");
    require(rows >= 0 && rows + 2 == i64(sizes.size()), "ridges need the last two axes");
    needs_whole_planes = true;
    kernel = [=](const Frame& frame) { gpufilt::ridges(frame, gradient, precise, low, high, euclidean); };
}

}  // namespace gpufilt
