#include "passes/pass.hpp"

namespace gpufilt {
namespace {

constexpr i64 kOperationsPerSlab = 1 << 18;
constexpr i64 kShortestPaddedRow = 512, kConflictingStride = 1024;
// What a thread keeps for its next pass, since fresh memory costs a page fault for every 4 KiB.
constexpr std::size_t kKeptScratchBytes = 4 << 20;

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

}  // namespace

class Scratch {
public:
    ~Scratch() { reserve(0); }
    void reserve(std::size_t size) {
        if (size && size <= bytes) return;
        ::operator delete(data, std::align_val_t(kCacheLine));
        data = nullptr, bytes = 0;
        if (size) data = static_cast<char*>(::operator new(size, std::align_val_t(kCacheLine))), bytes = size;
    }

    char* data = nullptr;
    std::size_t bytes = 0;
};

namespace {
thread_local std::vector<std::shared_ptr<Scratch>> kept_scratch;
}

Workspace::Workspace(const std::vector<Value>& values, const std::vector<View>& arrays, Threads threads,
                     std::mutex& mutex)
    : values(values), arrays(arrays), threads(threads), mutex(mutex), needed_(values.size()), held_(values.size()),
      pool_(std::move(kept_scratch)) {
    for (std::size_t index = 0; index < values.size(); ++index) {
        if (values[index].maker >= 0) continue;
        held_[index].box = whole_box(values[index].shape);
        held_[index].view = arrays[index];
    }
}

Workspace::~Workspace() {
    held_.clear();
    std::size_t bytes = 0, kept = 0;
    while (kept < pool_.size() && (bytes += pool_[kept]->bytes) <= kKeptScratchBytes) ++kept;
    pool_.resize(kept);
    kept_scratch = std::move(pool_);
}

void Workspace::need(int index, Box box) {
    const Value& value = values[index];
    if (value.maker < 0) return;
    for (std::size_t axis = value.row_axis + 1; axis < box.size(); ++axis) box[axis] = {0, value.shape[axis]};
    for (std::size_t axis = 0; axis < needed_[index].size(); ++axis)
        box[axis] = united(needed_[index][axis], box[axis], value.shape[axis]);
    needed_[index] = std::move(box);
}

bool Workspace::holds_whole_axis(int value, std::size_t axis) const {
    return held_[value].box[axis].length == values[value].shape[axis];
}

i64 Workspace::offset(int value, std::size_t axis, i64 index) const {
    const Held& held = held_[value];
    return modulo(index - held.box[axis].start, values[value].shape[axis]) * held.view.strides[axis];
}

View Workspace::view(int value, const Box& box) const {
    View view = held_[value].view;
    for (std::size_t axis = 0; axis < box.size(); ++axis) view.data += offset(value, axis, box[axis].start);
    return view;
}

void Workspace::alias(int value, const Box& box, View view, int source) {
    held_[value] = {box, std::move(view), held_[source].scratch};
}

void Workspace::allocate(int index, const Box& box) {
    const Value& value = values[index];
    Shape strides(box.size());
    i64 bytes = size_of(value.type);
    for (std::size_t axis = box.size(); axis-- > 0;) {
        strides[axis] = bytes;
        if (__builtin_mul_overflow(bytes, box[axis].length, &bytes)) throw std::bad_alloc();
        // An odd number of cache lines spreads a column of rows over all the cache's sets. But whole rows
        // without gaps are one long row to a pointwise stage.
        if (axis == value.row_axis && bytes >= kShortestPaddedRow &&
            (box[axis].length < value.shape[axis] || bytes % kConflictingStride == 0))
            bytes = (divide_up(bytes, kCacheLine) | 1) * kCacheLine;
    }
    // The smallest free one that is large enough, or else the largest.
    std::shared_ptr<Scratch>* best = nullptr;
    for (auto& scratch : pool_) {
        const std::size_t own = scratch->bytes, other = best ? (*best)->bytes : 0, size = std::size_t(bytes);
        if (scratch.use_count() == 1 && (!best || (other < size ? own > other : own >= size && own < other)))
            best = &scratch;
    }
    if (!best) best = &pool_.emplace_back(std::make_shared<Scratch>());
    (*best)->reserve(std::size_t(bytes));
    held_[index] = {box, {(*best)->data, std::move(strides)}, *best};
}

Pass::Pass(Shape shape, Shape tile, bool has_parallel_tiles)
    : shape_(std::move(shape)), tile_(std::move(tile)), has_parallel_tiles_(has_parallel_tiles) {
    require(!shape_.empty() && tile_.size() == shape_.size(), "dimensions differ");
    for (std::size_t axis = 0; axis < shape_.size(); ++axis)
        require(tile_[axis] >= (axis > row_axis_of(shape_) ? shape_[axis] : 1) && tile_[axis] <= shape_[axis],
                "bad tile");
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
    const Value& first = values_[stage.results.empty() ? stage.sources[0] : stage.results[0]];
    const auto in_array = [&](int result) {
        View view = workspace.arrays[result];
        for (std::size_t axis = 0; axis < tile.size(); ++axis) view.data += tile[axis].start * view.strides[axis];
        return view;
    };
    const bool is_direct = box == tile;
    if (stage.results.empty() || (first.slot >= 0 && is_direct) || !stage.try_alias(box, workspace)) {
        for (const int result : stage.results) {
            if (values_[result].slot >= 0 && is_direct) workspace.held_[result] = {box, in_array(result), nullptr};
            else workspace.allocate(result, box);
        }
        for_pieces(box, first.shape, [&](const Box& piece) {
            if (stage.has_own_threading()) stage.compute(piece, workspace);
            else compute_in_slabs(stage, piece, first.row_axis, workspace);
        });
    }
    for (const int result : stage.results)
        if (values_[result].slot >= 0 && !is_direct)
            copy_box(workspace.view(result, tile), in_array(result), tile, first.row_axis,
                     size_of(values_[result].type));
}

void Pass::run_tile(const Box& tile, Workspace& workspace) const {
    for (std::size_t index = 0; index < values_.size(); ++index) {
        workspace.needed_[index].clear();
        if (values_[index].slot >= 0) workspace.need(int(index), tile);
    }
    std::vector<Box> boxes(stages_.size());
    for (std::size_t index = stages_.size(); index-- > 0;) {
        const Stage& stage = *stages_[index];
        // A stage computes all of its results on one box.
        for (const int result : stage.results)
            if (result != stage.results[0] && !workspace.needed_[result].empty())
                workspace.need(stage.results[0], workspace.needed_[result]);
        boxes[index] = stage.results.empty() ? tile : workspace.needed_[stage.results[0]];
        if (boxes[index].empty()) continue;
        const Shape& shape = stage.results.empty() ? shape_ : values_[stage.results[0]].shape;
        for_pieces(boxes[index], shape, [&](const Box& piece) { stage.declare(piece, workspace); });
    }
    for (int index = 0; index < int(stages_.size()); ++index) {
        if (!boxes[index].empty()) run_stage(index, boxes[index], tile, workspace);
        for (const auto* used : {&stages_[index]->sources, &stages_[index]->results})
            for (const int value : *used)
                if (values_[value].last_reader == index && values_[value].maker >= 0) workspace.held_[value] = {};
    }
}

void Pass::run(const std::vector<View>& arrays, Threads threads) const {
    i64 count = 1;
    for (std::size_t axis = 0; axis < shape_.size(); ++axis) count *= divide_up(shape_[axis], tile_[axis]);
    const auto tile_at = [&](i64 index) {
        Box tile(shape_.size());
        for (std::size_t axis = shape_.size(); axis-- > 0;) {
            const i64 across = divide_up(shape_[axis], tile_[axis]), start = index % across * tile_[axis];
            tile[axis] = {start, std::min(tile_[axis], shape_[axis] - start)};
            index /= across;
        }
        return tile;
    };
    for (const auto& stage : stages_) stage->prepare(arrays, values_);
    std::mutex mutex;
    if (count == 1 || count < threads.count || !has_parallel_tiles_) {
        Workspace workspace(values_, arrays, threads, mutex);
        for (i64 index = 0; index < count; ++index) {
            run_tile(tile_at(index), workspace);
            // Each stage is too short to look for itself.
            if (index + 1 < count && threads.interrupted && threads.interrupted()) throw Interrupted{};
        }
        return;
    }
    parallel_for(threads, count, [&](i64 index) {
        Workspace workspace(values_, arrays, Threads::within_a_task(), mutex);
        run_tile(tile_at(index), workspace);
    });
}

void copy_box(const View& from, const View& to, const Box& box, std::size_t row_axis, i64 element_bytes) {
    const i64 bytes = elements_from(box, row_axis) * element_bytes;
    Counter rows(box, row_axis);
    do {
        std::memcpy(to.data + rows.offset(to.strides), from.data + rows.offset(from.strides), bytes);
        checkpoint(bytes / 8);
    } while (rows.advance());
}

}  // namespace gpufilt
