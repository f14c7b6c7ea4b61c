#include "passes/pass.hpp"

#include "passes/stream.hpp"

namespace gpufilt {
namespace {

constexpr i64 kOperationsPerSlab = 1 << 17, kSmallValue = 1 << 14;
// For streaming. A task's first rows compute their halo again, so each thread gets few tasks.
constexpr i64 kTasksPerThread = 4, kFewestRowsOfATask = 4 * kBandRows, kRowsOfACheapTask = 32 * kBandRows;

// Calls body(piece) for each part of a box that stays within the axes.
template <class F> void for_pieces(const Box& box, const Shape& shape, F&& body, std::size_t axis = 0) {
    while (axis < box.size() && box[axis].stop() <= shape[axis]) ++axis;
    if (axis == box.size()) return body(box);
    Box piece = box;
    for (const Range part :
         {Range{box[axis].start, shape[axis] - box[axis].start}, Range{0, box[axis].stop() - shape[axis]}}) {
        piece[axis] = part;
        for_pieces(piece, shape, body, axis + 1);
    }
}

void compute_in_slabs(const Stage& stage, const Box& box, std::size_t row_axis, const Workspace& workspace) {
    std::size_t axis = 0;
    while (axis < row_axis && box[axis].length == 1) ++axis;
    const i64 wanted =
        workspace.threads.count > 1 ? elements_from(box, 0) / divide_up(kOperationsPerSlab, stage.cost()) : 1;
    const i64 length = divide_up(box[axis].length, std::clamp<i64>(wanted, 1, box[axis].length));
    if (length == box[axis].length && workspace.threads.is_within_a_task) return stage.compute(box, workspace);
    parallel_for(workspace.threads, divide_up(box[axis].length, length), [&](i64 index) {
        Box slab = box;
        slab[axis] = {box[axis].start + index * length, std::min(length, box[axis].length - index * length)};
        stage.compute(slab, workspace);
    });
}

class BandByBand : public StageRun {
public:
    BandByBand(const Stage& stage, const Box& box, const Workspace& workspace)
        : stage_(stage), workspace_(workspace), band_(box) {}

    void compute_band(Range rows) override {
        band_[workspace_.values[stage_.leading_value()].row_axis - 1] = rows;
        stage_.compute(band_, workspace_);
    }

private:
    const Stage& stage_;
    const Workspace& workspace_;
    Box band_;
};

}  // namespace

std::unique_ptr<StageRun> Stage::start(const Box& box, const Workspace& workspace) const {
    return std::make_unique<BandByBand>(*this, box, workspace);
}

Pass::Pass(Shape shape, Schedule schedule) : shape_(std::move(shape)), schedule_(std::move(schedule)) {
    const Shape& tile = schedule_.tile;
    require(!shape_.empty() && tile.size() == shape_.size(), "dimensions differ");
    const std::size_t row_axis = row_axis_of(shape_);
    for (std::size_t axis = 0; axis < shape_.size(); ++axis)
        require(tile[axis] >= (axis > row_axis ? shape_[axis] : 1) && tile[axis] <= shape_[axis], "bad tile");
    require(!streams() || row_axis > 0, "there are no rows to stream");
}

int Pass::add_value(Shape shape, Type type, int slot) {
    double elements = 1;
    for (const i64 length : shape) require(length > 0, "empty array"), elements *= double(length);
    require(!shape.empty() && elements < 0x1p58, "bad shape");
    const std::size_t row_axis = row_axis_of(shape);
    values_.push_back({std::move(shape), type, row_axis, slot});
    return int(values_.size()) - 1;
}

const Value& Pass::value(int index) const {
    require(index >= 0 && index < int(values_.size()), "no such value");
    require(values_[index].maker >= 0 || values_[index].slot >= 0, "nothing makes the value");
    return values_[index];
}

void Pass::add_stage(std::unique_ptr<Stage> stage, bool needs_packed_rows) {
    const int index = int(stages_.size());
    for (const int source : stage->sources) {
        values_[source].last_reader = index;
        values_[source].needs_packed_rows |= needs_packed_rows;
    }
    for (const int result : stage->results) values_[result].maker = values_[result].last_reader = index;
    stages_.push_back(std::move(stage));
}

void Pass::store(int index, int slot) {
    require(value(index).maker >= 0 && values_[index].slot < 0 && slot >= 0, "only a stage's result is stored, once");
    require(values_[index].shape == shape_, "a stored value has the pass's shape");
    values_[index].slot = slot, values_[index].needs_packed_rows = values_[index].is_written = true;
}

void Pass::run_stage(int index, const Box& box, const Box& tile, Workspace& workspace) const {
    const Stage& stage = *stages_[index];
    const Value& first = values_[stage.leading_value()];
    const bool is_direct = box == tile;
    if (stage.results.empty() || (first.slot >= 0 && is_direct) || !stage.try_alias(box, workspace)) {
        for (const int result : stage.results) {
            if (values_[result].slot >= 0 && is_direct) workspace.hold_in_array(result, box);
            else workspace.allocate(result, box);
        }
        for_pieces(box, first.shape, [&](const Box& piece) {
            if (stage.has_own_threading()) stage.compute(piece, workspace);
            else compute_in_slabs(stage, piece, first.row_axis, workspace);
        });
    }
    for (const int result : stage.results)
        if (values_[result].slot >= 0 && !is_direct)
            copy_box(workspace.view(result, tile), workspace.in_array(result, tile), tile, first.row_axis,
                     size_of(values_[result].type));
}

// What each stage must compute for a tile. Its box is empty if that is nothing.
std::vector<Box> Pass::boxes_for(const Box& tile, Workspace& workspace) const {
    workspace.forget_needs();
    for (std::size_t index = 0; index < values_.size(); ++index)
        if (values_[index].slot >= 0) workspace.need(int(index), tile);
    std::vector<Box> boxes(stages_.size());
    for (std::size_t index = stages_.size(); index-- > 0;) {
        const Stage& stage = *stages_[index];
        // A stage computes all of its results on one box.
        for (const int result : stage.results)
            if (result != stage.results[0] && !workspace.needed(result).empty())
                workspace.need(stage.results[0], workspace.needed(result));
        Box& box = boxes[index] = stage.results.empty() ? tile : workspace.needed(stage.results[0]);
        if (box.empty()) continue;
        const Value& value = values_[stage.leading_value()];
        if (streams() && schedule_.streamed[index]) widen_to_bands(box, value, !stage.results.empty());
        for_pieces(box, value.shape, [&](const Box& piece) { stage.declare(piece, workspace); });
    }
    return boxes;
}

void Pass::run_tile(const Box& tile, Workspace& workspace) const {
    const std::vector<Box> boxes = boxes_for(tile, workspace);
    if (streams()) {
        Stream stream(tile, row_axis_of(shape_), workspace);
        for (int index = 0; index < int(stages_.size()); ++index) {
            if (boxes[index].empty()) continue;
            if (schedule_.streamed[index]) stream.add(*stages_[index], boxes[index]);
            else if (stream.feeds(*stages_[index]))
                throw std::invalid_argument("a streamed value's reader must stream");
            else run_stage(index, boxes[index], tile, workspace);
        }
        stream.run();
    }
    for (int index = 0; index < int(stages_.size()); ++index) {
        if (!streams() && !boxes[index].empty()) run_stage(index, boxes[index], tile, workspace);
        for (const auto* used : {&stages_[index]->sources, &stages_[index]->results})
            for (const int value : *used)
                if (values_[value].last_reader == index && values_[value].maker >= 0) workspace.release(value);
    }
}

// Bands lie at multiples of their height and give the same results in any tile, so the threads may choose its rows.
Shape Pass::streamed_tile(int threads) const {
    const std::size_t row_axis = row_axis_of(shape_);
    Shape tile = schedule_.tile;
    std::fill_n(tile.begin(), row_axis, 1);
    tile[row_axis] = evened_strip(shape_[row_axis], tile[row_axis]);
    i64 columns = divide_up(shape_[row_axis], tile[row_axis]), cost = 0;
    for (std::size_t axis = 0; axis + 1 < row_axis; ++axis) columns *= shape_[axis];
    for (const auto& stage : stages_) cost += stage->cost();
    const i64 height = shape_[row_axis - 1];
    const i64 worthwhile = elements_from(whole_box(shape_), 0) / divide_up(kOperationsPerSlab, cost);
    i64 parts = divide_up(std::clamp<i64>(worthwhile, 1, threads), columns);
    if (threads > 1)
        parts = std::max(parts, std::min(divide_up(threads * kTasksPerThread, columns), height / kRowsOfACheapTask));
    // Few tasks must be shared evenly.
    while (worthwhile >= threads && parts * columns % threads && parts * columns < threads * kTasksPerThread) ++parts;
    tile[row_axis - 1] = std::max(round_up(divide_up(height, parts), kBandRows), kFewestRowsOfATask);
    return tile;
}

// Whether setting a thread up for each stage would take about as long as the stage.
bool Pass::is_small() const {
    const auto is_large = [](const Value& value) { return elements_from(whole_box(value.shape), 0) > kSmallValue; };
    const auto is_costly = [](const auto& stage) { return stage->has_own_threading(); };
    return std::none_of(values_.begin(), values_.end(), is_large) &&
           std::none_of(stages_.begin(), stages_.end(), is_costly);
}

void Pass::run(const std::vector<View>& arrays, Threads threads) const {
    require(!streams() || schedule_.streamed.size() == stages_.size(), "bad schedule");
    const Shape sides = streams() ? streamed_tile(threads.count) : schedule_.tile;
    i64 count = 1;
    for (std::size_t axis = 0; axis < shape_.size(); ++axis) count *= divide_up(shape_[axis], sides[axis]);
    const auto tile_at = [&](i64 index) {
        Box tile(shape_.size());
        for (std::size_t axis = shape_.size(); axis-- > 0;) {
            const i64 across = divide_up(shape_[axis], sides[axis]), start = index % across * sides[axis];
            tile[axis] = {start, std::min(sides[axis], shape_[axis] - start)};
            index /= across;
        }
        return tile;
    };
    for (const auto& stage : stages_) stage->prepare(arrays, values_);
    std::mutex mutex;
    const bool is_shared_by_stages = count == 1 || count < threads.count || !schedule_.has_parallel_tiles;
    if (!streams() && is_shared_by_stages && !is_small()) {
        Workspace workspace(values_, arrays, threads, mutex);
        for (i64 index = 0; index < count; ++index) {
            run_tile(tile_at(index), workspace);
            // Each stage is too short to look for itself.
            if (index + 1 < count && threads.interrupted && threads.interrupted()) throw Interrupted{};
        }
        return;
    }
    if (is_small()) threads.count = 1;
    parallel_for(threads, count, [&](i64 index) {
        Workspace workspace(values_, arrays, Threads::within_a_task(), mutex);
        run_tile(tile_at(index), workspace);
    });
}

}  // namespace gpufilt
