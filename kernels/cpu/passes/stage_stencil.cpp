// Runs a kernel on a box. The kernel sees just the pixels behind the box as its image, whose edges
// are the real ones wherever a window crosses them.
#include <numeric>

#include "passes/stages.hpp"

namespace gpufilt {
namespace {

constexpr i64 kSmallImageBytes = 256 << 10;

// A stencil between two of a pass's values.
class Placed {
public:
    Placed(const Stencil& stencil, int source, int result) : stencil_(stencil), source_(source), result_(result) {}

    void declare(const Box& box, Workspace& workspace) const {
        Box needed(box.size());
        for (std::size_t axis = 0; axis < box.size(); ++axis) needed[axis] = behind(box[axis], axis, workspace);
        workspace.need(source_, std::move(needed));
    }

    void compute(const Box& box, const Workspace& workspace) const {
        const Shape& shape = workspace.values[result_].shape;
        for (std::size_t axis = box.size() - 2; stencil_.needs_whole_planes && axis < box.size(); ++axis)
            require(box[axis].length == shape[axis], "the kernel needs whole planes");
        stencil_.kernel(frame_of(box, workspace));
        for (std::size_t axis = 0; stencil_.edge_kernel && axis < box.size(); ++axis) {
            const i64 before = stencil_.befores[axis], after = stencil_.sizes[axis] - 1 - before;
            for (const Range edge : {Range{0, before}, Range{shape[axis] - after, after}}) {
                Box strip = box;
                strip[axis].start = std::max(box[axis].start, edge.start);
                strip[axis].length = std::min(box[axis].stop(), edge.stop()) - strip[axis].start;
                if (strip[axis].length > 0) stencil_.edge_kernel(frame_of(strip, workspace));
            }
        }
    }

    i64 first_input(Range outputs, std::size_t axis) const {
        return outputs.start * stencil_.steps[axis] - stencil_.leads[axis];
    }

    Range behind(Range outputs, std::size_t axis, const Workspace& workspace) const {
        const i64 first = first_input(outputs, axis),
                  span = (outputs.length - 1) * stencil_.steps[axis] + stencil_.sizes[axis];
        return pixels_behind(first, first + span, workspace.values[source_].shape[axis], stencil_.border);
    }

    bool is_filtered(std::size_t axis) const { return stencil_.sizes[axis] > 1 || stencil_.steps[axis] > 1; }

    // Two unfiltered axes are one if nothing lies between their rows, in the source or the result.
    static bool try_merge(const Axis& outer, Axis& inner) {
        const bool are_plain = outer.size == 1 && outer.step == 1 && inner.size == 1 && inner.step == 1;
        if (!are_plain || outer.stride_bytes != inner.length * inner.stride_bytes ||
            outer.out_stride_bytes != inner.out_length * inner.out_stride_bytes)
            return false;
        inner.length *= outer.length, inner.out_length *= outer.out_length;
        return true;
    }

    // For a band of a stream, the frame's rows are always the stream's.
    Frame frame_of(const Box& box, const Workspace& workspace, bool is_streamed = false) const {
        const int source = source_;
        const i64 rows = is_streamed ? i64(workspace.values[result_].row_axis) - 1 : stencil_.rows;
        const i64* const out_offsets = is_streamed ? workspace.row_offsets(result_, box[rows].start) : nullptr;
        const View& in = workspace.held(source);
        View out = workspace.view(result_, box);
        if (out_offsets) out.data -= out_offsets[0];
        const Axis unit{1, 1, 1, 0, 1, 0, 0, 0};
        Frame frame{in.data,
                    out.data,
                    stencil_.in_type,
                    stencil_.out_type,
                    {},
                    unit,
                    unit,
                    stencil_.channels,
                    stencil_.border,
                    stencil_.fill,
                    stencil_.fill_bits,
                    workspace.threads,
                    workspace.is_cached(source)};
        frame.out_row_offsets = out_offsets;
        for (i64 axis = 0; axis <= stencil_.columns; ++axis) {
            const i64 length = workspace.values[source].shape[axis], first = first_input(box[axis], axis);
            Range pixels = behind(box[axis], axis, workspace);
            // Across the seam, a part of the axis is held in one piece; of a whole axis the kernel wraps.
            if (pixels.stop() > length && workspace.holds_whole_axis(source, axis)) pixels = {0, length};
            const bool is_unwrapped = stencil_.border == Border::wrap && pixels.length < length;
            if (is_streamed && axis == rows) frame.row_offsets = workspace.row_offsets(source, pixels.start);
            if (axis != rows || !frame.row_offsets) frame.in += workspace.offset(source, axis, pixels.start);
            const i64 shift = (is_unwrapped ? 0 : first - pixels.start) + stencil_.befores[axis];
            const Axis own{pixels.length,        box[axis].length, stencil_.sizes[axis], stencil_.befores[axis],
                           stencil_.steps[axis], in.strides[axis], out.strides[axis],    shift};
            if (axis == stencil_.columns) frame.x = own;
            else if (axis == rows) frame.y = own;
            else if (is_filtered(axis) || box[axis].length > 1) frame.outer.push_back(own);
        }
        frame.x.stride_bytes = frame.channels * size_of(frame.in_type);
        frame.x.out_stride_bytes = frame.channels * size_of(frame.out_type);
        while (!frame.outer.empty() && try_merge(frame.outer.back(), frame.x)) frame.outer.pop_back();
        if (rows < 0 && !frame.outer.empty()) {
            frame.y = frame.outer.back();
            do frame.outer.pop_back();
            while (!frame.outer.empty() && try_merge(frame.outer.back(), frame.y));
        }
        frame.is_cached |= frame.outer.empty() && frame.y.length * frame.y.stride_bytes <= kSmallImageBytes;
        return frame;
    }

private:
    const Stencil& stencil_;
    const int source_, result_;
};

class StencilRun : public StageRun {
public:
    StencilRun(const Stencil& stencil, int source, int result, const Box& box, const Workspace& workspace)
        : stencil_(stencil), placed_(stencil, source, result), workspace_(workspace), box_(box),
          rows_axis_(workspace.values[result].row_axis - 1), frame_(placed_.frame_of(box, workspace, true)) {
        require(stencil.choice && frame_.outer.empty() && stencil.columns > i64(rows_axis_) &&
                    workspace.values[source].row_axis == rows_axis_ + 1,
                "the stencil cannot stream");
        require(!frame_.row_offsets || stencil.border != Border::wrap, "streamed rows cannot wrap round");
    }

    void compute_band(Range rows) override {
        const i64 first = rows.start - box_[rows_axis_].start;
        if (filters_.empty()) start_at(first);
        for (const auto& filter : filters_) {
            const Outcome outcome = attempt_band(*filter, method_, first - top_, first - top_ + rows.length);
            if ((outcome.gave_up || outcome.flags) && try_redoing(rows, outcome)) return;
        }
    }

private:
    // A kernel may need narrower strips than the pass has.
    void start_at(i64 top) {
        top_ = top;
        method_ = stencil_.choice(frame_, caution_);
        const i64 width = frame_.x.out_length, pixels = evened_strip(width, method_.tiling.pixels);
        for (i64 x = 0; x < width; x += pixels)
            filters_.push_back(method_.start({0, top, frame_.y.out_length - top, x, std::min(pixels, width - x)}));
    }

    // A band is redone by itself, so that no result depends on where the tile starts.
    bool try_redoing(Range rows, Outcome outcome) {
        Box band = box_;
        band[rows_axis_] = rows;
        const Frame frame = placed_.frame_of(band, workspace_, true);
        Caution caution = caution_;
        if (!is_to_be_redone(frame, method_, outcome, caution)) return false;
        require(filter_frame(frame, stencil_.choice, caution), "no method is left");
        if (stencil_.is_exact) caution_ = caution;
        filters_.clear();  // What they carry from band to band may be spoilt too.
        return true;
    }

    const Stencil& stencil_;
    const Placed placed_;
    const Workspace& workspace_;
    const Box box_;
    const std::size_t rows_axis_;
    const Frame frame_;
    Caution caution_;
    Method method_;
    std::vector<std::unique_ptr<BandFilter>> filters_;
    i64 top_ = 0;
};

class StencilStage : public Stage {
public:
    explicit StencilStage(SharedStencil stencil) : stencil_(std::move(stencil)) {}

    bool has_own_threading() const override { return true; }

    void declare(const Box& box, Workspace& workspace) const override {
        declare_stencil(*stencil_, sources[0], box, workspace);
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        compute_stencil(*stencil_, sources[0], results[0], box, workspace);
    }

    i64 cost() const override {
        return std::accumulate(stencil_->sizes.begin(), stencil_->sizes.end(), i64(0)) * size_of(stencil_->out_type) /
                   4 +
               1;
    }

    std::unique_ptr<StageRun> start(const Box& box, const Workspace& workspace) const override {
        return std::make_unique<StencilRun>(*stencil_, sources[0], results[0], box, workspace);
    }

    // Kernels take whole bands, and running sums the row before.
    Range rows_behind(std::size_t, Range rows, const Workspace& workspace) const override {
        const Range read{rows.start - 1, round_up(rows.length, kBandRows) + 1};
        return Placed(*stencil_, sources[0], -1).behind(read, workspace.values[results[0]].row_axis - 1, workspace);
    }

private:
    const SharedStencil stencil_;
};

}  // namespace

void declare_stencil(const Stencil& stencil, int source, const Box& box, Workspace& workspace) {
    Placed(stencil, source, -1).declare(box, workspace);
}

void compute_stencil(const Stencil& stencil, int source, int result, const Box& box, const Workspace& workspace) {
    Placed(stencil, source, result).compute(box, workspace);
}

void check_fit(const Value& in, const Shape& shape, const Stencil& stencil) {
    const i64 ndim = i64(shape.size());
    require(in.type == stencil.in_type, "the kernel does not fit the source");
    require(in.shape.size() == shape.size() && stencil.sizes.size() == shape.size(), "dimensions differ");
    require(stencil.columns >= i64(std::max(in.row_axis, row_axis_of(shape))), "rows would not be contiguous");
    i64 channels = 1;
    for (i64 axis = 0; axis < ndim; ++axis) {
        require((shape[axis] - 1) * stencil.steps[axis] < in.shape[axis], "output too large");
        if (axis <= stencil.columns) continue;
        require(shape[axis] == in.shape[axis], "channels differ");
        channels *= shape[axis];
    }
    require(channels == stencil.channels, "channels differ");
}

int add_stencil(Pass& pass, int source, Shape shape, const SharedStencil& stencil) {
    require(bool(stencil->kernel), "the stencil has no kernel");
    check_fit(pass.value(source), shape, *stencil);
    auto stage = std::make_unique<StencilStage>(stencil);
    const int result = pass.add_value(std::move(shape), stencil->out_type);
    stage->sources = {source}, stage->results = {result};
    pass.add_stage(std::move(stage), true);
    return result;
}

}  // namespace gpufilt
