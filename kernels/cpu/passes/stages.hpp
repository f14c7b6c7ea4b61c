// The kinds of stage. Each function checks what memory safety rests on, adds a stage to the pass,
// and gives its results' numbers.
#pragma once

#include <string>

#include "base/methods.hpp"
#include "linear/polyphase.hpp"
#include "passes/pass.hpp"

namespace gpufilt {

// Result index i along `axis` reads (start + i * step) / repeat, rounded down; with no axis (-1), `start`.
struct AxisMap {
    i64 axis, start, step, repeat;
};
int add_remap(Pass& pass, int source, Shape shape, std::vector<AxisMap> maps, Border border, u64 fill_bits);
int add_fill(Pass& pass, Shape shape, Type type, u64 bits);
int add_concat(Pass& pass, std::vector<int> sources, std::size_t axis);
int add_position(Pass& pass, Shape shape, Type type, std::size_t axis);

class PointwiseProgram;
// `constants` has the bits of each of its constants in turn.
void add_pointwise(Pass& pass, const Shape& shape, const std::shared_ptr<const PointwiseProgram>& program,
                   std::vector<u64> constants);

// Joins each tile's extreme into `target`, which is an array.
void add_reduce(Pass& pass, int source, int target, bool maximum, bool finite);

int add_cumulative(Pass& pass, int source);

// As `gpufilt._graph.nodes` has them. The counts and the tables are arrays.
void add_count(Pass& pass, int codes, int target);
int add_interpolation(Pass& pass, std::vector<int> sources, Shape tiles);

// `down` is along the axis `rows`, or -1 for none, and `across` along `columns`. The axes after that are channels.
struct Resampling {
    i64 rows, columns;
    Phases down, across;
    Border border;
    double fill;
    bool precise;
};
int add_polyphase(Pass& pass, int source, Shape shape, Type type, const std::shared_ptr<const Resampling>& resampling);

using Kernel = std::function<void(const Frame&)>;

// A window on each axis, and the roles that the kernel gives the axes. Those after `columns` are channels.
struct Stencil {
    Shape sizes, befores, leads, steps;
    i64 rows, columns;  // No axis is filtered between them. `rows` is -1 if none is before them.
    Type in_type, out_type;
    Border border;
    double fill;
    u64 fill_bits;
    i64 channels;
    Kernel kernel;
    Kernel edge_kernel;     // If set, it does again the windows that hang outside the image.
    MethodChoice choice;    // Set if it is all that `kernel` does, so that the stencil can stream.
    bool is_exact = false;  // Whether all of its methods give the same results.
    bool needs_whole_planes = false;
};
using SharedStencil = std::shared_ptr<const Stencil>;
int add_stencil(Pass& pass, int source, Shape shape, const SharedStencil& stencil);

// For the stages that run stencils.
void check_fit(const Value& in, const Shape& shape, const Stencil& stencil);
void declare_stencil(const Stencil& stencil, int source, const Box& box, Workspace& workspace);
void compute_stencil(const Stencil& stencil, int source, int result, const Box& box, const Workspace& workspace);

}  // namespace gpufilt
