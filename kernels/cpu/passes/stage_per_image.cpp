// A separable filter whose masks are in a table, with a row for each index of the first axis. An image's kernel is
// made when its turn comes, so a plan holds no weights.
#include "linear/weights.hpp"
#include "passes/stencils.hpp"

namespace gpufilt {
namespace {

class PerImageStage : public Stage {
public:
    PerImageStage(Stencil geometry, Arithmetic real, double most_fixed_error)
        : geometry_(std::move(geometry)), real_(real), most_fixed_error_(most_fixed_error) {}

    bool has_own_threading() const override { return true; }

    void declare(const Box& box, Workspace& workspace) const override {
        declare_stencil(geometry_, sources[0], box, workspace);
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        Box image = box;
        for (i64 index = box[0].start; index < box[0].stop(); ++index) {
            image[0] = {index, 1};
            compute_stencil(stencil_for(index, workspace), sources[0], results[0], image, workspace);
        }
    }

private:
    Weights row_of(i64 index, const Workspace& workspace) const {
        const Value& table = workspace.values[sources[1]];
        const View& view = workspace.held(sources[1]);
        const char* const row = view.data + index * view.strides[0];
        const auto read = [&](const auto* first) { return Weights(first, first + table.shape[2]); };
        return table.type == Type::f32 ? read(reinterpret_cast<const float*>(row))
                                       : read(reinterpret_cast<const double*>(row));
    }

    StencilBuilder stencil_for(i64 index, const Workspace& workspace) const {
        const Weights row = row_of(index, workspace);
        Stencil own = geometry_;
        auto next = row.begin();
        // The next mask, without the zeros that fill it up.
        const auto trimmed = [&](i64 axis) {
            const Weights filled(next, next + own.sizes[axis]);
            next += own.sizes[axis];
            const i64 zeros = i64(zeros_at_ends(filled));
            own.sizes[axis] -= 2 * zeros;
            own.befores[axis] = own.leads[axis] = own.befores[axis] - zeros;
            return Weights(filled.begin() + zeros, filled.end() - zeros);
        };
        Bank bank{{Term{trimmed(own.rows), trimmed(own.columns)}}, false, true, next[0], next[1]};
        StencilBuilder builder(std::move(own));
        builder.weighted_sum(std::move(bank), real_, most_fixed_error_);
        return builder;
    }

    const Stencil geometry_;
    const Arithmetic real_;
    const double most_fixed_error_;
};

}  // namespace

void add_per_image(Pass& pass, int source, int table, Shape shape, const Stencil& geometry, Arithmetic real,
                   double most_fixed_error) {
    check_fit(pass.value(source), shape, geometry);
    require(geometry.rows > 0 && row_axis_of(shape) > 0, "each image needs rows of its own");
    const i64 height = geometry.sizes[geometry.rows], width = geometry.sizes[geometry.columns];
    require(geometry.leads[geometry.rows] == height / 2 && geometry.leads[geometry.columns] == width / 2,
            "the window must be centred");
    const Value& rows = pass.value(table);
    require(rows.maker < 0 && rows.type >= Type::f32 && rows.shape == Shape{shape[0], 1, height + width + 2},
            "the table does not fit");
    pass.require_contiguous(table);
    auto stage = std::make_unique<PerImageStage>(geometry, real, most_fixed_error);
    stage->sources = {source, table};
    stage->results = {pass.add_value(std::move(shape), geometry.out_type)};
    pass.add_stage(std::move(stage), true);
}

}  // namespace gpufilt
