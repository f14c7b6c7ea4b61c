// Costs are in products of the direct sum, and come from bench/crossovers.py.
#include "linear/fourier_block.hpp"

#include <cmath>

namespace gpufilt {
namespace {

constexpr i64 kFewestTaps = 64, kCachedPoints = 1 << 14, kLargestTransform = 1 << 24;
constexpr int kSizesTried = 7;

struct Blocks {
    i64 side = 0, count = 0;
};

// The fewest blocks along an axis, of equal sides. The side is 0 if none fits.
Blocks evened(i64 outputs, i64 size, i64 most, i64 unit = 1) {
    most -= most % unit;
    if (most < size) return {};
    const i64 count = divide_up(outputs, most - size + 1);
    return {round_up(divide_up(outputs, count) + size - 1, unit), count};
}

}  // namespace

std::optional<FourierBlock> fourier_block(i64 taps, const Shape& window, const Shape& outputs, i64 channels) {
    if (taps < kFewestTaps) return {};
    constexpr i64 lanes = kLanes<float>;
    const std::size_t outer = window.size() - 2;
    const i64 height = window[outer], width = window[outer + 1], rows = outputs[outer], pixels = outputs[outer + 1];
    i64 depth = 1, others = channels;
    for (std::size_t axis = 0; axis < outer; ++axis) depth *= window[axis], others *= outputs[axis];
    // Only along the last outer axis can a block hold more planes than the window.
    const i64 planes = depth > 1 && window[outer - 1] == depth ? outputs[outer - 1] : 1;
    others /= planes;

    const bool is_tuned = depth == 1 && taps <= 256;
    double least = double(others) * double(planes) * double(rows) * double(pixels) * double(taps) * (is_tuned ? 1 : 2);
    std::optional<FourierBlock> best;
    i64 points = 64 * lanes;
    while (points <= depth * height * std::max(width, lanes)) points *= 2;
    const int filtered_axes = (depth > 1) + (height > 1) + (width > 1);
    for (int tried = 0; tried < kSizesTried && points <= kLargestTransform; ++tried, points *= 2) {
        // Each filtered axis gets the same multiple of its window, or all of the image.
        const double growth = std::pow(double(points) / double(depth * height * width), 1.0 / filtered_axes);
        const double steps = std::log2(double(width == 1 ? points / lanes : 4 * points));
        const double transform =
            17 * double(points) * steps * std::max(1.0, std::pow(double(points) / kCachedPoints, 0.15));
        const i64 grown = i64(growth * double(width));
        for (const i64 widest : {grown, grown + lanes, points}) {
            const i64 most = std::min(width == 1 ? lanes : widest, points / (depth * height));
            const Blocks across = evened(pixels, width, most, lanes);
            if (!across.side) continue;
            const double growth_left = std::sqrt(double(points) / double(across.side * depth * height));
            const Blocks deep = evened(planes, depth, depth > 1 ? i64(growth_left * double(depth)) : 1);
            const Blocks down = evened(rows, height, points / (across.side * deep.side));
            if (!down.side) continue;
            // Two blocks travel together, and the mask's own transform costs about as much.
            const double pairs = std::ceil(double(others) * double(deep.count * down.count * across.count) / 2);
            const double cost = (pairs + 1) * (transform + 3000 * double(deep.side * down.side));
            if (cost < least) least = cost, best = FourierBlock{deep.side, down.side, across.side, points};
        }
    }
    return best;
}

}  // namespace gpufilt
