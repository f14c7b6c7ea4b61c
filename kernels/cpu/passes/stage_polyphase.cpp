// Resamples one axis or two. As for a stencil, the kernel sees just the pixels behind a box as its image.
#include "linear/polyphase.hpp"
#include "passes/stages.hpp"

namespace gpufilt {
namespace {

class PolyphaseStage : public Stage {
public:
    explicit PolyphaseStage(std::shared_ptr<const Resampling> resampling) : resampling_(std::move(resampling)) {}

    i64 cost() const override { return 2 + resampling_->down.taps + resampling_->across.taps; }

    void declare(const Box& box, Workspace& workspace) const override {
        Box needed(box.size());
        for (std::size_t axis = 0; axis < box.size(); ++axis) needed[axis] = behind(box[axis], axis, workspace);
        workspace.need(sources[0], std::move(needed));
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        const auto [in, out] = frames_of(box, resampling_->rows, workspace);
        for (i64 plane = 0; plane < out.out_planes(); ++plane)
            filter_bands(*filter_for(in, out, box, plane, resampling_->rows), out.y.out_length);
    }

    std::unique_ptr<StageRun> start(const Box& box, const Workspace& workspace) const override {
        return std::make_unique<Run>(*this, box, workspace);
    }

    Range rows_behind(std::size_t, Range rows, const Workspace& workspace) const override {
        return behind(rows, workspace.values[results[0]].row_axis - 1, workspace);
    }

private:
    using Frames = std::pair<Frame, Frame>;

    class Run : public StageRun {
    public:
        Run(const PolyphaseStage& stage, const Box& box, const Workspace& workspace)
            : rows_(i64(workspace.values[stage.results[0]].row_axis) - 1), top_(box[rows_].start),
              frames_(stage.frames_of(box, rows_, workspace)),
              filter_(stage.filter_for(frames_.first, frames_.second, box, 0, rows_)) {
            require(stage.resampling_->rows == rows_ && stage.resampling_->columns == rows_ + 1,
                    "the rows cannot be streamed");
        }

        void compute_band(Range rows) override { filter_->filter_band(rows.start - top_, rows.stop() - top_); }

    private:
        const i64 rows_, top_;
        const Frames frames_;
        const std::unique_ptr<BandFilter> filter_;
    };

    // The positions that some results see, which may lie outside.
    Range inputs(Range outputs, i64 axis) const {
        if (axis != resampling_->rows && axis != resampling_->columns) return outputs;
        const Phases& phases = axis == resampling_->rows ? resampling_->down : resampling_->across;
        const i64 first = phases.first_input(outputs.start);
        return {first, phases.first_input(outputs.stop() - 1) + phases.taps - first};
    }

    // At least the nearest pixel, so that the kernel has an image.
    Range behind(Range outputs, i64 axis, const Workspace& workspace) const {
        const Range seen = inputs(outputs, axis);
        const Border border = resampling_->border == Border::constant ? Border::nearest : resampling_->border;
        return pixels_behind(seen.start, seen.stop(), workspace.values[sources[0]].shape[axis], border);
    }

    Frames frames_of(const Box& box, i64 rows, const Workspace& workspace) const {
        const int source = sources[0];
        const Value &from = workspace.values[source], &to = workspace.values[results[0]];
        const View &held = workspace.held(source), target = workspace.view(results[0], box);
        const Axis unit{1, 1, 1, 0, 1, 0, 0, 0};
        const i64 channels = elements_from(box, resampling_->columns + 1);
        Frame in{held.data,
                 target.data,
                 from.type,
                 to.type,
                 {},
                 unit,
                 unit,
                 channels,
                 resampling_->border,
                 resampling_->fill,
                 0,
                 Threads::within_a_task(),
                 workspace.is_cached(source)};
        Frame out = in;
        for (i64 axis = 0; axis <= resampling_->columns; ++axis) {
            const Range seen = inputs(box[axis], axis);
            Range pixels = behind(box[axis], axis, workspace);
            // Across the seam, a part of the axis is held in one piece; of a whole axis the kernel wraps.
            if (pixels.stop() > from.shape[axis] && workspace.holds_whole_axis(source, axis))
                pixels = {0, from.shape[axis]};
            const bool is_unwrapped = in.border == Border::wrap && pixels.length < from.shape[axis];
            const i64 shift = is_unwrapped ? 0 : seen.start - pixels.start;
            Axis own{pixels.length, seen.length, 1, 0, 1, held.strides[axis], target.strides[axis], shift};
            if (axis == rows) in.row_offsets = workspace.row_offsets(source, pixels.start);
            if (axis != rows || !in.row_offsets) in.in += workspace.offset(source, axis, pixels.start);
            if (axis == rows) in.y = own;
            else if (axis == resampling_->columns) in.x = own;
            else in.outer.push_back(own);
        }
        out.outer = in.outer;
        out.y = in.y;
        if (rows >= 0) {
            out.y.out_length = box[rows].length;
            out.out_row_offsets = workspace.row_offsets(results[0], box[rows].start);
            if (out.out_row_offsets) out.out -= out.out_row_offsets[0];
        }
        return {in, out};
    }

    std::unique_ptr<BandFilter> filter_for(const Frame& in, const Frame& out, const Box& box, i64 plane,
                                           i64 rows) const {
        const Range along = box[resampling_->columns];
        const Tile tile{plane, rows < 0 ? 0 : box[rows].start, out.y.out_length, along.start, along.length};
        return polyphase_filter(in, out, tile, resampling_->down, resampling_->across, resampling_->precise);
    }

    const std::shared_ptr<const Resampling> resampling_;
};

void check_phases(const Phases& phases, i64 outputs) {
    require(phases.period > 0 && phases.taps > 0 && phases.step > 0 && phases.step < 1ll << 40 &&
                double(phases.weights.size()) == double(phases.period) * double(phases.taps),
            "bad phases");
    require(std::abs(double(phases.start)) + double(phases.step) * double(outputs) < 0x1p60, "bad phases");
}

}  // namespace

int add_polyphase(Pass& pass, int source, Shape shape, Type type, const std::shared_ptr<const Resampling>& resampling) {
    const Value& in = pass.value(source);
    const auto& [rows, columns, down, across, border, fill, precise] = *resampling;
    require(shape.size() == in.shape.size() && rows >= -1 && rows < columns && columns < i64(shape.size()), "bad axes");
    require(columns >= i64(std::max(in.row_axis, row_axis_of(shape))), "rows would not be contiguous");
    require(border != Border::shrink && (rows >= 0 || down.is_identity()), "bad resampling");
    check_phases(down, rows < 0 ? 1 : shape[rows]);
    check_phases(across, shape[columns]);
    for (i64 axis = 0; axis < i64(shape.size()); ++axis) {
        const bool is_resampled = (axis == rows && !down.is_identity()) || (axis == columns && !across.is_identity());
        require(is_resampled || shape[axis] == in.shape[axis], "the lengths differ");
    }
    auto stage = std::make_unique<PolyphaseStage>(resampling);
    const int result = pass.add_value(std::move(shape), type);
    stage->sources = {source};
    stage->results = {result};
    pass.add_stage(std::move(stage), true);
    return result;
}

}  // namespace gpufilt
