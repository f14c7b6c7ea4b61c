// Runs a pointwise program on each row of a box.
#include "passes/stages.hpp"
#include "pointwise/program.hpp"

namespace gpufilt {
namespace {

using Port = PointwiseProgram::Port;

// What a box of the results needs of a source, which may be broadcast or have an axis of channels more.
Box within(const Box& box, const Shape& shape, const Port& port) {
    Box own(shape.size());
    for (std::size_t axis = 0; axis < box.size(); ++axis) own[axis] = shape[axis] == 1 ? Range{0, 1} : box[axis];
    if (port.channels > 1) own[shape.size() - 1] = {0, port.channels};
    return own;
}

// With no stride along the axes that it is broadcast on.
View view_of(const Port& port, const Box& box, const Workspace& workspace) {
    const Shape& shape = workspace.values[port.value].shape;
    View view = workspace.view(port.value, within(box, shape, port));
    for (std::size_t axis = 0; axis < shape.size(); ++axis)
        if (shape[axis] == 1) view.strides[axis] = 0;
    return view;
}

void check_source(const Port& port, const Value& value, const Shape& shape) {
    const std::size_t row_axis = row_axis_of(shape);
    require(value.type == port.type, "the source does not fit");
    Shape own = value.shape;
    if (port.channels > 1) {
        require(own[own.size() - 1] == port.channels && value.row_axis == row_axis, "the channels do not fit");
        own[own.size() - 1] = 1;
        if (own.size() > shape.size()) own = Shape(own.begin(), own.size() - 1);
    }
    require(own.size() == shape.size(), "the source does not fit");
    for (std::size_t axis = 0; axis < shape.size(); ++axis) {
        require(own[axis] == 1 || own[axis] == shape[axis], "the source does not broadcast");
        require(axis < row_axis || own[axis] == (port.channels == kLevel ? 1 : shape[axis]),
                "a source is broadcast along all of a row, or none of it");
    }
}

class PointwiseRun : public StageRun {
public:
    PointwiseRun(const PointwiseProgram& program, const u64* constants, const Box& box, std::size_t row_axis,
                 const Workspace& workspace)
        : first_(box[row_axis - 1].start), length_(elements_from(box, row_axis)), cost_(program.cost()),
          evaluator_(program, constants, length_), rows_(program.ports().size()) {
        for (const Port& port : program.ports()) {
            const View view = view_of(port, box, workspace);
            const i64* const offsets = workspace.row_offsets(port.value, first_);
            // Offsets count from what is held, and the view has the first of them already.
            places_.push_back({offsets ? view.data - offsets[0] : view.data, view.strides[row_axis - 1], offsets});
        }
        if (!places_.back().offsets) ahead_bytes_ = kRowsAhead * places_.back().stride;
    }

    void compute_band(Range rows) override {
        for (i64 y = rows.start - first_; y < rows.stop() - first_; ++y) {
            for (std::size_t port = 0; port < rows_.size(); ++port) {
                const auto [start, stride, offsets] = places_[port];
                rows_[port] = start + (offsets ? offsets[y] : y * stride);
            }
            evaluator_.evaluate(rows_.data(), ahead_bytes_);
        }
        checkpoint(rows.length * length_ * cost_);
    }

private:
    static constexpr i64 kRowsAhead = 2;

    struct Place {
        char* start;
        i64 stride;
        const i64* offsets;
    };

    const i64 first_, length_, cost_;
    Evaluator evaluator_;
    std::vector<Place> places_;
    std::vector<char*> rows_;
    i64 ahead_bytes_ = 0;
};

class PointwiseStage : public Stage {
public:
    PointwiseStage(std::shared_ptr<const PointwiseProgram> program, std::size_t row_axis, std::vector<u64> constants)
        : program_(std::move(program)), row_axis_(row_axis), constants_(std::move(constants)) {}

    i64 cost() const override { return program_->cost(); }

    void declare(const Box& box, Workspace& workspace) const override {
        for (const Port& port : program_->ports())
            if (!port.is_result) workspace.need(port.value, within(box, workspace.values[port.value].shape, port));
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        const std::vector<Port>& ports = program_->ports();
        std::vector<View> views;
        views.reserve(ports.size());
        for (const Port& port : ports) views.push_back(view_of(port, box, workspace));
        // Rows that follow one another in every view are one row.
        std::size_t outer = row_axis_;
        i64 length = elements_from(box, outer);
        const auto do_rows_join = [&] {
            for (std::size_t port = 0; port < ports.size(); ++port)
                if (views[port].strides[outer - 1] != length * ports[port].element_bytes) return false;
            return true;
        };
        while (outer > 0 && (box[outer - 1].length == 1 || do_rows_join())) length *= box[--outer].length;

        Evaluator evaluator(*program_, constants_.data(), length);
        std::vector<char*> rows(ports.size());
        Counter counter(box, outer);
        do {
            for (std::size_t port = 0; port < ports.size(); ++port)
                rows[port] = views[port].data + counter.offset(views[port].strides);
            evaluator.evaluate(rows.data(), 0);
            checkpoint(length * cost());
        } while (counter.advance());
    }

    std::unique_ptr<StageRun> start(const Box& box, const Workspace& workspace) const override {
        return std::make_unique<PointwiseRun>(*program_, constants_.data(), box, row_axis_, workspace);
    }

private:
    const std::shared_ptr<const PointwiseProgram> program_;
    const std::size_t row_axis_;
    const std::vector<u64> constants_;
};

}  // namespace

void add_pointwise(Pass& pass, const Shape& shape, const std::shared_ptr<const PointwiseProgram>& program,
                   std::vector<u64> constants) {
    require(!shape.empty() && constants.size() == program->constants(), "the program does not fit");
    auto stage = std::make_unique<PointwiseStage>(program, row_axis_of(shape), std::move(constants));
    for (const Port& port : program->ports()) {
        if (port.is_result) {
            stage->results.push_back(pass.add_value(shape, port.type));
            require(stage->results.back() == port.value, "the results have other numbers");
        } else {
            check_source(port, pass.value(port.value), shape);
            stage->sources.push_back(port.value);
        }
    }
    pass.add_stage(std::move(stage), true);
}

}  // namespace gpufilt
