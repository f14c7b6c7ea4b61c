// Runs a kernel on a box. The kernel sees just the pixels behind the box as its image, whose edges
// are the real ones wherever a window crosses them.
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

private:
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

    Frame frame_of(const Box& box, const Workspace& workspace) const {
        const int source = source_;
        const View &in = workspace.held(source), out = workspace.view(result_, box);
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
        for (i64 axis = 0; axis <= stencil_.columns; ++axis) {
            const i64 length = workspace.values[source].shape[axis], first = first_input(box[axis], axis);
            Range pixels = behind(box[axis], axis, workspace);
            // Across the seam, a part of the axis is held in one piece; of a whole axis the kernel wraps.
            if (pixels.stop() > length && workspace.holds_whole_axis(source, axis)) pixels = {0, length};
            const bool is_unwrapped = stencil_.border == Border::wrap && pixels.length < length;
            frame.in += workspace.offset(source, axis, pixels.start);
            const i64 shift = (is_unwrapped ? 0 : first - pixels.start) + stencil_.befores[axis];
            const Axis own{pixels.length,        box[axis].length, stencil_.sizes[axis], stencil_.befores[axis],
                           stencil_.steps[axis], in.strides[axis], out.strides[axis],    shift};
            if (axis == stencil_.columns) frame.x = own;
            else if (axis == stencil_.rows) frame.y = own;
            else if (is_filtered(axis) || box[axis].length > 1) frame.outer.push_back(own);
        }
        frame.x.stride_bytes = frame.channels * size_of(frame.in_type);
        frame.x.out_stride_bytes = frame.channels * size_of(frame.out_type);
        while (!frame.outer.empty() && try_merge(frame.outer.back(), frame.x)) frame.outer.pop_back();
        if (stencil_.rows < 0 && !frame.outer.empty()) {
            frame.y = frame.outer.back();
            do frame.outer.pop_back();
            while (!frame.outer.empty() && try_merge(frame.outer.back(), frame.y));
        }
        frame.is_cached |= frame.outer.empty() && frame.y.length * frame.y.stride_bytes <= kSmallImageBytes;
        return frame;
    }

    const Stencil& stencil_;
    const int source_, result_;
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
