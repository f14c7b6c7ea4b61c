// Chooses a pass's tile: small enough for the cache, and large enough that halos cost little. It runs for each new
// size, on a model of the pass from `gpufilt._engines.cpu.tiles`, which explains the fields.
#include <nanobind/stl/vector.h>

#include <cmath>
#include <optional>

#include "python/python.hpp"

namespace gpufilt {
namespace {

// Work is counted in bytes that a simple loop writes.
constexpr double kPerRow = 384, kPerStage = 24'000;
constexpr double kElementsPerStencilRow = 128;  // Its borders, and the overlap of its last block of vectors.
constexpr double kBeyondTheLimit = 4;
constexpr i64 kShortestRow = 64;

using Lengths = SmallVector<double>;

double product(const Lengths& lengths, std::size_t axes) {
    double total = 1;
    for (std::size_t axis = 0; axis < axes; ++axis) total *= lengths[axis];
    return total;
}

// How much of one array a tile needs.
struct Extent {
    struct Reach {
        i64 axis;
        double scale, span;
    };
    std::size_t shape;
    std::vector<Reach> reaches;

    explicit Extent(nb::handle given) {
        const auto [place, rows] = items_of<2>(given);
        shape = nb::cast<std::size_t>(place);
        for (const nb::handle row : rows) {
            const auto [axis, scale, first, last] = items_of<4>(row);
            reaches.push_back({axis.is_none() ? -1 : nb::cast<i64>(axis), nb::cast<double>(scale),
                               nb::cast<double>(last) - nb::cast<double>(first) + 1});
        }
    }

    Lengths box(const Shape& tile, const std::vector<Shape>& shapes) const {
        Lengths lengths(reaches.size());
        for (std::size_t index = 0; index < reaches.size(); ++index) {
            const auto [axis, scale, span] = reaches[index];
            const double spread = axis < 0 ? 0 : double(tile[axis] - 1) * scale;
            lengths[index] = std::min(spread + span, double(shapes[shape][index]));
        }
        return lengths;
    }
};

struct Held {
    Extent extent;
    double itemsize;
    std::size_t first, last;
};

struct Work {
    Extent extent;
    double effort;
    Shape window;
    std::optional<Extent> transposed;
};

struct Level {
    double bytes, slowdown;
};

class TileModel {
public:
    TileModel(nb::tuple held, nb::tuple work, double reduced_bytes, nb::tuple side_by_side)
        : reduced_bytes_(reduced_bytes) {
        for (const nb::handle row : held) {
            const auto [extent, itemsize, first, last] = items_of<4>(row);
            held_.push_back({Extent(extent), nb::cast<double>(itemsize), nb::cast<u32>(first), nb::cast<u32>(last)});
            stages_ = std::max({stages_, held_.back().first, held_.back().last + 1});
        }
        for (const nb::handle row : work) {
            const auto [extent, effort, window, transposed] = items_of<4>(row);
            work_.push_back({Extent(extent), nb::cast<double>(effort), nb::cast<Shape>(window), {}});
            if (!transposed.is_none()) work_.back().transposed.emplace(transposed);
        }
        for (const nb::handle level : side_by_side) side_by_side_.push_back(level_from(level));
        require(!side_by_side_.empty(), "no levels");
    }

    // The cheapest of the tiles that are met by doubling the best side, again and again. `shapes` starts with the
    // pass's own. It gives a `Tiling` without streamed stages.
    nb::tuple tiling(const std::vector<Shape>& shapes, nb::handle one_at_a_time) const {
        check(shapes);
        const Shape& shape = shapes[0];
        Choice best{0, shape, false, scratch(shape, shapes)};
        if (best.scratch > side_by_side_[0].bytes) best = searched(shapes, level_from(one_at_a_time));
        nb::list tile;
        for (const i64 side : best.tile) tile.append(side);
        return nb::make_tuple(nb::tuple(tile), best.is_parallel, i64(best.scratch), nb::tuple());
    }

private:
    struct Choice {
        double cost;
        Shape tile;
        bool is_parallel;
        double scratch;
    };

    static Level level_from(nb::handle given) {
        const auto [bytes, slowdown] = items_of<2>(given);
        return {nb::cast<double>(bytes), nb::cast<double>(slowdown)};
    }

    void check(const std::vector<Shape>& shapes) const {
        require(!shapes.empty(), "no shapes");
        for (const Shape& shape : shapes)
            for (const i64 length : shape) require(length > 0, "empty array");
        const auto check_extent = [&](const Extent& extent) {
            require(extent.shape < shapes.size() && shapes[extent.shape].size() == extent.reaches.size(), "bad extent");
            for (const auto& reach : extent.reaches) require(reach.axis < i64(shapes[0].size()), "bad axis");
        };
        require(!shapes[0].empty(), "bad shape");
        for (const Held& held : held_) check_extent(held.extent);
        for (const Work& work : work_) {
            check_extent(work.extent);
            require(work.window.empty() || work.window.size() == work.extent.reaches.size(), "bad window");
            if (work.transposed) check_extent(*work.transposed);
        }
    }

    static std::size_t row_axis(const Shape& shape) { return shape.empty() ? 0 : row_axis_of(shape); }

    // The most bytes that a tile holds at once.
    double scratch(const Shape& tile, const std::vector<Shape>& shapes) const {
        std::vector<double> changes(stages_ + 1);
        for (const Held& held : held_) {
            const Lengths box = held.extent.box(tile, shapes);
            const double bytes = product(box, box.size()) * held.itemsize;
            changes[held.first] += bytes;
            changes[held.last + 1] -= bytes;
        }
        double bytes = 0, most = 0;
        for (const double change : changes) most = std::max(most, bytes += change);
        return std::floor(most);
    }

    double cost_of(const Work& work, const Shape& tile, const std::vector<Shape>& shapes) const {
        const Shape& shape = shapes[work.extent.shape];
        const std::size_t row = row_axis(shape);
        const Lengths box = work.extent.box(tile, shapes);
        double elements = product(box, box.size()), rows = product(box, row), fixed = kPerStage / 4;
        if (!work.window.empty()) {  // A stencil's kernel has work in the halo too.
            double with_halo = 1;
            for (std::size_t axis = 0; axis < box.size(); ++axis)
                with_halo *= std::min(box[axis] + double(work.window[axis] - 1), double(shape[axis]));
            // Without a pass along the rows, reading is most of its work.
            const double share = work.window[row] > 1 ? 0.25 : 0.75;
            elements += share * (with_halo - elements) + kElementsPerStencilRow * rows;
            fixed += kPerStage;
        } else if (work.transposed) {  // Each of the source's short rows starts with a wait for memory.
            rows += 2 * product(work.transposed->box(tile, shapes), row_axis(shapes[work.transposed->shape]));
        }
        return work.effort * elements + kPerRow * rows + fixed;
    }

    // The work for one element of the pass.
    double cost(const Shape& tile, const std::vector<Shape>& shapes) const {
        double elements = 1, rows = 1;
        for (std::size_t axis = 0, row = row_axis(shapes[0]); axis < tile.size(); ++axis) {
            elements *= double(tile[axis]);
            if (axis < row) rows *= double(tile[axis]);
        }
        double total = kPerStage + reduced_bytes_ * (elements + kPerRow * rows);
        for (const Work& work : work_) total += cost_of(work, tile, shapes);
        return total / elements;
    }

    // For tiles of about these sides, evened so that the last is no sliver.
    Choice rated(Shape tile, const std::vector<Shape>& shapes, Level one_at_a_time) const {
        const Shape& shape = shapes[0];
        for (std::size_t axis = 0; axis < tile.size(); ++axis)
            tile[axis] = divide_up(shape[axis], divide_up(shape[axis], tile[axis]));
        const double bytes = scratch(tile, shapes), work = cost(tile, shapes);
        for (const Level& level : side_by_side_)
            if (bytes <= level.bytes) return {work * level.slowdown, tile, true, bytes};
        const double excess = bytes / one_at_a_time.bytes;
        return {work * (excess <= 1 ? one_at_a_time.slowdown : kBeyondTheLimit * excess), tile, false, bytes};
    }

    // Doubles the side that saves the most work. False if the tile is the whole pass.
    bool grow(Shape& sides, const std::vector<Shape>& shapes) const {
        const Shape& shape = shapes[0];
        std::optional<Shape> best;
        double least = 0;
        for (std::size_t axis = 0; axis < sides.size(); ++axis) {
            if (sides[axis] >= shape[axis]) continue;
            Shape grown = sides;
            grown[axis] = std::min(2 * sides[axis], shape[axis]);
            if (const double work = cost(grown, shapes); !best || work < least) best = grown, least = work;
        }
        if (best) sides = *best;
        return best.has_value();
    }

    Choice searched(const std::vector<Shape>& shapes, Level one_at_a_time) const {
        Shape sides = shapes[0];
        const std::size_t row = row_axis(sides);
        std::fill_n(sides.begin(), row, 1);
        sides[row] = std::min(sides[row], kShortestRow);
        Choice best = rated(sides, shapes, one_at_a_time);
        while (grow(sides, shapes)) {
            const Choice choice = rated(sides, shapes, one_at_a_time);
            if (choice.cost < best.cost) best = choice;
            if (choice.scratch > one_at_a_time.bytes && choice.cost > 2 * best.cost) break;
        }
        return best;
    }

    std::vector<Held> held_;
    std::vector<Work> work_;
    std::vector<Level> side_by_side_;
    double reduced_bytes_;
    std::size_t stages_ = 0;
};

}  // namespace

void bind_tiling(nb::module_& module) {
    nb::class_<TileModel>(module, "TileModel")
        .def(nb::init<nb::tuple, nb::tuple, double, nb::tuple>())
        .def("tiling", &TileModel::tiling);
}

}  // namespace gpufilt
