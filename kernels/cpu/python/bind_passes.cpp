// The Python face of passes. A pass is made in one call from its parts, and nothing changes a part or a pass
// afterwards. So a plan for a new size makes again only the parts that hold an offset or a constant.
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "passes/stencils.hpp"
#include "pointwise/program.hpp"
#include "python/python.hpp"

namespace gpufilt {
namespace {

using Shapes = std::vector<Shape>;

// Adds a stage or an array to a pass. Values are numbered in the order in which they are added. A part knows its
// shape only by its place among the pass's.
struct Part {
    std::function<void(Pass&, const Shapes&)> add_to;
};

struct CompiledProgram {
    std::shared_ptr<const PointwiseProgram> program;
};

using SharedBuilder = std::shared_ptr<StencilBuilder>;
using Line = std::tuple<std::string, int, std::vector<u64>>;

CompiledProgram compiled(const std::vector<Line>& lines, const std::vector<std::size_t>& results, int first_result) {
    std::vector<Instruction> program;
    for (const auto& [name, type, arguments] : lines) program.push_back({name, type_from(type), arguments});
    return {std::make_shared<PointwiseProgram>(program, results, first_result)};
}

std::vector<AxisMap> maps_from(const std::vector<Shape>& rows) {
    std::vector<AxisMap> maps;
    for (const Shape& row : rows) {
        require(row.size() == 4, "bad map");
        maps.push_back({row[0], row[1], row[2], row[3]});
    }
    return maps;
}

// None is no change. Otherwise it is a `gpufilt._graph.primitives.Phases`.
Phases phases_from(nb::handle given) {
    if (given.is_none()) return {};
    const auto [start, step, array] = items_of<3>(given);
    const Buffer weights(array, false);
    require(weights && weights->ndim == 2 && weights.is_packed() && std::string(weights->format) == "d", "bad phases");
    const double* const first = static_cast<const double*>(weights->buf);
    const i64 period = weights->shape[0], taps = weights->shape[1];
    return {nb::cast<i64>(start), nb::cast<i64>(step), period, taps, {first, first + period * taps}};
}

// Of NumPy's scalars.
std::vector<u64> bits_of(const nb::tuple& scalars) {
    std::vector<u64> all(scalars.size());
    for (std::size_t index = 0; index < all.size(); ++index) {
        const Buffer scalar(scalars[index], false);
        require(scalar && std::size_t(scalar->len) <= sizeof(u64), "bad constant");
        std::memcpy(&all[index], scalar->buf, scalar->len);
    }
    return all;
}

void bind_parts(nb::module_& module) {
    nb::class_<Part>(module, "Part");
    nb::class_<CompiledProgram>(module, "Program");
    module.def("program", compiled);
    module.def("array", [](int slot, std::size_t shape, int type) {
        require(slot >= 0, "bad slot");
        return Part{[=](Pass& pass, const Shapes& shapes) { pass.add_value(shapes.at(shape), type_from(type), slot); }};
    });
    module.def("store", [](int value, int slot) {
        return Part{[=](Pass& pass, const Shapes& shapes) { pass.store(value, slot); }};
    });
    module.def("remap", [](int source, std::size_t shape, const std::vector<Shape>& rows, int border, u64 fill_bits) {
        return Part{[=, maps = maps_from(rows)](Pass& pass, const Shapes& shapes) {
            add_remap(pass, source, shapes.at(shape), maps, border_from(border), fill_bits);
        }};
    });
    module.def("fill", [](std::size_t shape, int type, u64 bits) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_fill(pass, shapes.at(shape), type_from(type), bits); }};
    });
    module.def("position", [](std::size_t shape, int type, std::size_t axis) {
        return Part{
            [=](Pass& pass, const Shapes& shapes) { add_position(pass, shapes.at(shape), type_from(type), axis); }};
    });
    module.def("concat", [](std::vector<int> sources, std::size_t axis) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_concat(pass, sources, axis); }};
    });
    module.def("pointwise", [](std::size_t shape, const CompiledProgram& compiled, nb::tuple scalars) {
        return Part{
            [shape, program = compiled.program, constants = bits_of(scalars)](Pass& pass, const Shapes& shapes) {
                add_pointwise(pass, shapes.at(shape), program, constants);
            }};
    });
    module.def("stencil", [](int source, std::size_t shape, SharedBuilder stencil) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_stencil(pass, source, shapes.at(shape), stencil); }};
    });
    module.def("per_image",
               [](int source, int table, std::size_t shape, SharedBuilder geometry, int real, double error) {
                   return Part{[=](Pass& pass, const Shapes& shapes) {
                       add_per_image(pass, source, table, shapes.at(shape), *geometry, arithmetic_from(real), error);
                   }};
               });
    module.def("polyphase", [](int source, std::size_t shape, int type, i64 rows, i64 columns, nb::tuple phases,
                               int border, double fill, bool precise) {
        const auto [down, across] = items_of<2>(phases);
        const auto resampling = std::make_shared<const Resampling>(
            Resampling{rows, columns, phases_from(down), phases_from(across), border_from(border), fill, precise});
        return Part{[=](Pass& pass, const Shapes& shapes) {
            add_polyphase(pass, source, shapes.at(shape), type_from(type), resampling);
        }};
    });
    module.def("reduce", [](int source, int target, bool maximum, bool finite) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_reduce(pass, source, target, maximum, finite); }};
    });
    module.def("cumulative", [](int source) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_cumulative(pass, source); }};
    });
    module.def("count", [](int codes, int target) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_count(pass, codes, target); }};
    });
    module.def("interpolation", [](std::vector<int> sources, Shape tiles) {
        return Part{[=](Pass& pass, const Shapes& shapes) { add_interpolation(pass, sources, tiles); }};
    });
}

}  // namespace

void bind_passes(nb::module_& module) {
    bind_parts(module);
    nb::class_<Pass>(module, "Pass").def("run", run_pass);
    // The first shape is the pass's own. `tiling` is a `gpufilt._engines.cpu.tiles.Tiling`.
    module.def("assembled", [](const Shapes& shapes, nb::handle tiling, nb::tuple parts) {
        const auto [tile, is_parallel, scratch_bytes, streamed] = items_of<4>(tiling);
        Schedule schedule{nb::cast<Shape>(tile), nb::cast<bool>(is_parallel), nb::cast<std::vector<bool>>(streamed)};
        auto pass = std::make_unique<Pass>(shapes.at(0), std::move(schedule));
        pass->reserve(parts.size());
        for (const nb::handle part : parts) nb::cast<const Part&>(part).add_to(*pass, shapes);
        return nb::cast(pass.release(), nb::rv_policy::take_ownership);
    });
    nb::class_<Procedure>(module, "Procedure")
        .def(nb::init<std::size_t, nb::tuple, i64, nb::tuple>())
        .def(
            "run",
            [](const Procedure& self, nb::tuple inputs, nb::handle out, int threads, bool on_main_thread) {
                return self.run(&PyTuple_GET_ITEM(inputs.ptr(), 0), inputs.size(), out, threads, on_main_thread);
            },
            nb::arg(), nb::arg().none(), nb::arg(), nb::arg());
}

}  // namespace gpufilt
