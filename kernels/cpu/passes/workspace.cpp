#include "passes/workspace.hpp"

#include "base/methods.hpp"

namespace gpufilt {
namespace {

constexpr i64 kShortestPaddedRow = 512, kConflictingStride = 1024;
// What a thread keeps for its next pass, since fresh memory costs a page fault for every 4 KiB.
constexpr std::size_t kKeptScratchBytes = 4 << 20;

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

void Workspace::forget_needs() {
    for (Box& box : needed_) box.clear();
}

bool Workspace::holds_whole_axis(int value, std::size_t axis) const {
    return held_[value].box[axis].length == values[value].shape[axis];
}

i64 Workspace::offset(int value, std::size_t axis, i64 index) const {
    const Held& held = held_[value];
    if (held.row_offsets && axis + 1 == values[value].row_axis) return held.row_offsets[index - held.box[axis].start];
    return modulo(index - held.box[axis].start, values[value].shape[axis]) * held.view.strides[axis];
}

const i64* Workspace::row_offsets(int value, i64 first) const {
    const Held& held = held_[value];
    return held.row_offsets ? held.row_offsets + (first - held.box[values[value].row_axis - 1].start) : nullptr;
}

bool Workspace::is_evenly_spaced(int value, std::size_t axis, i64 first, i64 stop) const {
    const bool is_streamed = held_[value].row_offsets && axis + 1 == values[value].row_axis;
    return !is_streamed || first / kBandRows == (stop - 1) / kBandRows;
}

View Workspace::in_array(int value, const Box& box) const {
    View view = arrays[value];
    for (std::size_t axis = 0; axis < box.size(); ++axis) view.data += box[axis].start * view.strides[axis];
    return view;
}

void Workspace::hold_in_array(int value, const Box& box) { held_[value] = {box, in_array(value, box), nullptr}; }

void Workspace::hold_rows(int value, const Box& box, View view, const i64* row_offsets) {
    held_[value] = {box, std::move(view), nullptr, row_offsets};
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
    const std::shared_ptr<char> memory = borrow(std::size_t(bytes));
    held_[index] = {box, {memory.get(), std::move(strides)}, memory};
}

std::shared_ptr<char> Workspace::borrow(std::size_t bytes) {
    // The smallest free one that is large enough, or else the largest.
    std::shared_ptr<Scratch>* best = nullptr;
    const auto is_better = [bytes](std::size_t own, std::size_t other) {
        return other < bytes ? own > other : own >= bytes && own < other;
    };
    for (auto& scratch : pool_)
        if (scratch.use_count() == 1 && (!best || is_better(scratch->bytes, (*best)->bytes))) best = &scratch;
    if (!best) best = &pool_.emplace_back(std::make_shared<Scratch>());
    (*best)->reserve(bytes);
    return {*best, (*best)->data};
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
