// A pass: stages that run one after another on each tile of their results, through scratch memory
// that stays in the cache.
//
// For each tile, what every stage needs is first worked out backwards from the results. The stages
// then compute just that, each applying its own border rule at the image's edge.
#pragma once

#include <memory>
#include <mutex>
#include <stdexcept>

#include "base/region.hpp"

namespace gpufilt {

inline void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(what);
}

// An array that a pass reads, or that one of its stages makes.
struct Value {
    Shape shape;
    Type type;
    std::size_t row_axis;
    int slot = -1;  // Among the arrays of a run, if it is read from one or stored in one.
    int maker = -1, last_reader = -1;
    bool needs_packed_rows = false, is_contiguous = false, is_written = false;
};

class Scratch;

// One thread's work on one tile.
class Workspace {
public:
    Workspace(const std::vector<Value>& values, const std::vector<View>& arrays, Threads threads, std::mutex& mutex);
    ~Workspace();

    void need(int value, Box box);
    bool is_held(int value) const { return held_[value].view.data; }
    bool is_cached(int value) const { return held_[value].scratch && threads.is_within_a_task; }
    bool holds_whole_axis(int value, std::size_t axis) const;
    // The offset in bytes of an index along one axis, from the start of what is held.
    i64 offset(int value, std::size_t axis, i64 index) const;
    const View& held(int value) const { return held_[value].view; }
    View view(int value, const Box& box) const;
    // Lets `view`, which is memory of `source`, stand for a box of `value`.
    void alias(int value, const Box& box, View view, int source);

    const std::vector<Value>& values;
    const std::vector<View>& arrays;
    const Threads threads;  // For a stage's own use.
    std::mutex& mutex;      // Of the whole run.

private:
    friend class Pass;
    struct Held {
        Box box;
        View view;
        std::shared_ptr<Scratch> scratch;
    };

    void allocate(int value, const Box& box);

    std::vector<Box> needed_;
    std::vector<Held> held_;
    std::vector<std::shared_ptr<Scratch>> pool_;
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

    std::vector<int> sources, results;  // A stage without results sees each tile of its source.
};

class Pass {
public:
    // Tiles run side by side, or else one after another with each stage on all threads.
    Pass(Shape shape, Shape tile, bool has_parallel_tiles);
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
    void run_tile(const Box& tile, Workspace& workspace) const;
    void run_stage(int index, const Box& box, const Box& tile, Workspace& workspace) const;

    Shape shape_, tile_;
    bool has_parallel_tiles_;
    std::vector<Value> values_;
    std::vector<std::unique_ptr<Stage>> stages_;
};

// Both views have packed rows.
void copy_box(const View& from, const View& to, const Box& box, std::size_t row_axis, i64 element_bytes);

}  // namespace gpufilt
