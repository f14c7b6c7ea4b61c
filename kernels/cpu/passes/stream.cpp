#include "passes/stream.hpp"

namespace gpufilt {
namespace {

constexpr i64 kPieceBytes = 256 << 10;

// Of two places in any of the pieces of memory.
i64 distance(const char* from, const char* to) { return i64(std::uintptr_t(to) - std::uintptr_t(from)); }

}  // namespace

void widen_to_bands(Box& box, const Value& value, bool has_results) {
    require(value.row_axis > 0, "there are no rows to stream");
    for (std::size_t axis = 0; axis < box.size(); ++axis) {
        require(box[axis].stop() <= value.shape[axis], "a streamed box cannot wrap round");
        require(axis + 1 >= value.row_axis || box[axis].length == 1, "a streamed box lies in one plane");
    }
    Range& rows = box[value.row_axis - 1];
    const i64 stop = std::min(round_up(rows.stop(), kBandRows), value.shape[value.row_axis - 1]);
    rows.start -= rows.start % kBandRows;
    // Kernels fill the image's last band up with mirrored rows, whose overflow would have it redone. With the band
    // before it in the box, those rows are the same wherever the tile starts.
    if (has_results && stop - rows.start < kBandRows) rows.start = std::max<i64>(rows.start - kBandRows, 0);
    rows.length = stop - rows.start;
}

Stream::Stream(const Box& tile, std::size_t row_axis, Workspace& workspace)
    : tile_(tile), row_axis_(row_axis), workspace_(workspace), rings_(workspace.values.size()),
      memory_{workspace.borrow(kPieceBytes)}, unused_(memory_[0].get()), unused_bytes_(kPieceBytes) {}

Stream::~Stream() = default;

bool Stream::feeds(const Stage& stage) const {
    return std::any_of(stage.sources.begin(), stage.sources.end(),
                       [&](int source) { return rings_[source].step >= 0; });
}

void Stream::add(const Stage& stage, const Box& box) {
    const Value& leading = workspace_.values[stage.leading_value()];
    if (!stage.results.empty() && leading.slot < 0 && !feeds(stage) && stage.try_alias(box, workspace_)) return;
    for (std::size_t source = 0; source < stage.sources.size(); ++source) {
        Ring& ring = rings_[stage.sources[source]];
        if (ring.step < 0) continue;
        ring.readers.push_back({steps_.size(), source});
    }
    bool sets_the_pace = stage.results.empty();
    for (const int result : stage.results) {
        sets_the_pace |= workspace_.values[result].slot >= 0;
        rings_[result].step = int(steps_.size());
        if (workspace_.values[result].slot >= 0 && box == tile_) workspace_.hold_in_array(result, box);
        else make_ring(result, box);
    }
    const Range rows = box[leading.row_axis - 1];
    steps_.push_back({&stage, box, rows.start, rows.stop(), sets_the_pace, stage.start(box, workspace_)});
}

void Stream::make_ring(int index, const Box& box) {
    const Value& value = workspace_.values[index];
    const std::size_t row_axis = value.row_axis;
    View view{memory_[0].get(), Shape(box.size())};
    i64 row_bytes = size_of(value.type);
    for (std::size_t axis = box.size(); axis-- > row_axis;) {
        view.strides[axis] = row_bytes;
        row_bytes *= box[axis].length;
    }
    // A column lies at the same place in a cache line in every ring, whatever its halo.
    const i64 phase = box[row_axis].start * view.strides[row_axis] % kCacheLine;
    view.data += phase;
    Ring& ring = rings_[index];
    // An odd number of cache lines spreads a column of rows over all the cache's sets.
    ring.pitch = view.strides[row_axis - 1] = (divide_up(phase + row_bytes, kCacheLine) | 1) * kCacheLine;
    ring.shelf = shelf_for(ring.pitch * kBandRows);
    ring.first = ring.oldest = box[row_axis - 1].start;
    ring.offsets.resize(box[row_axis - 1].length);
    workspace_.hold_rows(index, box, std::move(view), ring.offsets.data());
}

// Halos shrink from stage to stage, so a shelf serves the later values of its type too.
int Stream::shelf_for(i64 bytes) {
    for (std::size_t index = 0; index < shelves_.size(); ++index)
        if (shelves_[index].bytes >= bytes && 2 * shelves_[index].bytes <= 3 * bytes) return int(index);
    shelves_.push_back({bytes, {}});
    return int(shelves_.size()) - 1;
}

char* Stream::take_buffer(Shelf& shelf) {
    if (!shelf.free.empty()) {
        char* const buffer = shelf.free.back();
        shelf.free.pop_back();
        return buffer;
    }
    if (unused_bytes_ < shelf.bytes) {
        unused_bytes_ = std::max(kPieceBytes, shelf.bytes);
        unused_ = memory_.emplace_back(workspace_.borrow(unused_bytes_)).get();
    }
    unused_bytes_ -= shelf.bytes;
    return std::exchange(unused_, unused_ + shelf.bytes);
}

void Stream::place_band(Ring& ring, Range rows) {
    const i64 start = distance(memory_[0].get(), take_buffer(shelves_[ring.shelf]));
    for (i64 row = 0; row < rows.length; ++row) ring.offsets[rows.start - ring.first + row] = start + row * ring.pitch;
}

// The bands that no reader will need again.
void Stream::give_back(Ring& ring) {
    if (ring.shelf < 0) return;
    const i64 made = steps_[ring.step].next;
    i64 needed = made;
    for (const auto [index, source] : ring.readers) {
        const Step& reader = steps_[index];
        if (reader.next == reader.stop) continue;
        const Range rest = reader.stage->rows_behind(source, {reader.next, reader.stop - reader.next}, workspace_);
        if (rest.length) needed = std::min(needed, rest.start);
    }
    for (; ring.oldest + kBandRows <= needed; ring.oldest += kBandRows)
        shelves_[ring.shelf].free.push_back(memory_[0].get() + ring.offsets[ring.oldest - ring.first]);
}

// For a result that has a halo, since later stages read it too.
void Stream::store_band(int index, Range rows) {
    const Value& value = workspace_.values[index];
    Box part = tile_;
    Range& own = part[value.row_axis - 1];
    const i64 first = std::max(rows.start, own.start), stop = std::min(rows.stop(), own.stop());
    if (first >= stop) return;
    own = {first, stop - first};
    copy_box(workspace_.view(index, part), workspace_.in_array(index, part), part, value.row_axis, size_of(value.type));
}

// Makes a stage's next band.
void Stream::advance(Step& step) {
    const Stage& stage = *step.stage;
    const Range rows{step.next, std::min(kBandRows, step.stop - step.next)};
    for (std::size_t source = 0; source < stage.sources.size(); ++source) {
        if (rings_[stage.sources[source]].step < 0) continue;
        Step& maker = steps_[rings_[stage.sources[source]].step];
        const Range needed = stage.rows_behind(source, rows, workspace_);
        while (needed.length && maker.next < std::min(needed.stop(), maker.stop)) advance(maker);
    }
    for (const int result : stage.results)
        if (rings_[result].shelf >= 0) place_band(rings_[result], rows);
    step.run->compute_band(rows);
    step.next = rows.stop();
    for (const int result : stage.results) {
        if (rings_[result].shelf >= 0 && workspace_.values[result].slot >= 0) store_band(result, rows);
        give_back(rings_[result]);
    }
    for (const int source : stage.sources) give_back(rings_[source]);
}

void Stream::run() {
    const Range rows = tile_[row_axis_ - 1];
    for (i64 row = rows.start; row < rows.stop(); row += kBandRows)
        for (Step& step : steps_)
            while (step.sets_the_pace && step.next <= row && step.next < step.stop) advance(step);
}

}  // namespace gpufilt
