// Where one thread holds the values of a pass, while it works on one tile.
#pragma once

#include <memory>
#include <mutex>

#include "base/region.hpp"

namespace gpufilt {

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

class Workspace {
public:
    Workspace(const std::vector<Value>& values, const std::vector<View>& arrays, Threads threads, std::mutex& mutex);
    ~Workspace();

    // Notes what a stage will read. Before a tile, nothing is needed.
    void need(int value, Box box);
    void forget_needs();
    const Box& needed(int value) const { return needed_[value]; }

    bool is_held(int value) const { return held_[value].view.data; }
    bool is_cached(int value) const {
        return held_[value].row_offsets || (held_[value].scratch && threads.is_within_a_task);
    }
    bool holds_whole_axis(int value, std::size_t axis) const;
    // The offset in bytes of an index along one axis, from the start of what is held.
    i64 offset(int value, std::size_t axis, i64 index) const;
    // For a value whose rows are streamed, their offsets from this one on. Otherwise null.
    const i64* row_offsets(int value, i64 first) const;
    // Whether a view can stand for these indices. Streamed rows lie evenly only within a band.
    bool is_evenly_spaced(int value, std::size_t axis, i64 first, i64 stop) const;
    const View& held(int value) const { return held_[value].view; }
    View view(int value, const Box& box) const;

    // Each of these holds a box of a value: in scratch memory of its own, in its array, in memory of `source`, or
    // in rows that lie at some offsets from a view.
    void allocate(int value, const Box& box);
    void hold_in_array(int value, const Box& box);
    void alias(int value, const Box& box, View view, int source);
    void hold_rows(int value, const Box& box, View view, const i64* row_offsets);
    void release(int value) { held_[value] = {}; }

    // Aligned memory, which is the caller's until it lets go of it.
    std::shared_ptr<char> borrow(std::size_t bytes);
    View in_array(int value, const Box& box) const;

    const std::vector<Value>& values;
    const std::vector<View>& arrays;
    const Threads threads;  // For a stage's own use.
    std::mutex& mutex;      // Of the whole run.

private:
    struct Held {
        Box box;
        View view;
        std::shared_ptr<char> scratch;
        const i64* row_offsets = nullptr;
    };

    std::vector<Box> needed_;
    std::vector<Held> held_;
    std::vector<std::shared_ptr<Scratch>> pool_;
};

// Both views have packed rows.
void copy_box(const View& from, const View& to, const Box& box, std::size_t row_axis, i64 element_bytes);

}  // namespace gpufilt
