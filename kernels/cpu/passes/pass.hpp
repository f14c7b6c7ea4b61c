// A pass: stages that run one after another on each tile of their results, through scratch memory
// that stays in the cache.
//
// For each tile, what every stage needs is first worked out backwards from the results. The stages
// then compute just that, each applying its own border rule at the image's edge. They do so all at once,
// or take turns as `stream.hpp` describes.
#pragma once

#include "passes/workspace.hpp"

namespace gpufilt {

// A stage at work on one box, whose rows it makes a band at a time and in order.
class StageRun {
public:
    virtual ~StageRun() = default;
    virtual void compute_band(Range rows) = 0;
};

// The boxes that a stage is given never run past an axis's end.
class Stage {
public:
    virtual ~Stage() = default;
    // Before the first tile.
    virtual void prepare(const std::vector<View>&, const std::vector<Value>&) const {}
    // Says what a box of the results needs of the sources.
    virtual void declare(const Box& box, Workspace& workspace) const = 0;
    virtual void compute(const Box& box, const Workspace& workspace) const = 0;
    // Offers the result as a view of a source, if it can be one.
    virtual bool try_alias(const Box&, Workspace&) const { return false; }
    // Rough operations for each element.
    virtual i64 cost() const { return 1; }
    virtual bool has_own_threading() const { return false; }

    // For streaming. By default each band is computed as a box of its own, from the same rows of the sources.
    virtual std::unique_ptr<StageRun> start(const Box& box, const Workspace& workspace) const;
    virtual Range rows_behind(std::size_t /* source */, Range rows, const Workspace&) const { return rows; }

    // The value whose box it works on.
    int leading_value() const { return results.empty() ? sources[0] : results[0]; }

    std::vector<int> sources, results;  // A stage without results sees each tile of its source.
};

using Stages = std::vector<std::unique_ptr<Stage>>;

// How a pass is cut up. With any `streamed` stages, only the tile's width counts, and its rows follow from the threads.
struct Schedule {
    Shape tile;
    bool has_parallel_tiles;  // Otherwise they go one after another, with each stage on all threads.
    std::vector<bool> streamed;
};

class Pass {
public:
    Pass(Shape shape, Schedule schedule);
    Pass(const Pass&) = delete;

    void reserve(std::size_t count) { values_.reserve(count), stages_.reserve(count); }
    int add_value(Shape shape, Type type, int slot = -1);
    const Value& value(int index) const;
    // The sources must be there, and the results new.
    void add_stage(std::unique_ptr<Stage> stage, bool needs_packed_rows);
    void store(int value, int slot);
    // For an array that a stage changes by itself.
    void write_to(int value) { values_[value].is_written = true; }
    void require_contiguous(int value) { values_[value].is_contiguous = true; }

    const Shape& shape() const { return shape_; }
    const std::vector<Value>& values() const { return values_; }
    // `arrays` has a view for each value that has a slot.
    void run(const std::vector<View>& arrays, Threads threads) const;

private:
    bool streams() const { return !schedule_.streamed.empty(); }
    bool is_small() const;
    Shape streamed_tile(int threads) const;
    std::vector<Box> boxes_for(const Box& tile, Workspace& workspace) const;
    void run_tile(const Box& tile, Workspace& workspace) const;
    void run_stage(int index, const Box& box, const Box& tile, Workspace& workspace) const;

    Shape shape_;
    Schedule schedule_;
    std::vector<Value> values_;
    Stages stages_;
};

}  // namespace gpufilt
