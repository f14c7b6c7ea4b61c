// What the files that speak to Python share: the GIL, and the memory of arrays.
#pragma once

#include <nanobind/nanobind.h>

#include <stdexcept>

#include "pass.hpp"

namespace gpufilt {

namespace nb = nanobind;

Threads threads_of(int threads, bool on_main_thread);

// Raises what a signal's handler has raised, if that is why the work was abandoned.
void without_gil(const std::function<void()>& work);

// An array's memory, which it cannot give up meanwhile. Empty if the object has none of this kind.
class Buffer {
public:
    Buffer(nb::handle array, bool is_written);
    Buffer(Buffer&& other) noexcept : view_(std::exchange(other.view_, {})) {}
    ~Buffer() { PyBuffer_Release(&view_); }

    explicit operator bool() const { return view_.obj; }
    const Py_buffer* operator->() const { return &view_; }
    bool is_packed() const {
        return PyBuffer_IsContiguous(&view_, 'C') && std::uintptr_t(view_.buf) % view_.itemsize == 0;
    }
    View view_as(const Value& value) const;

private:
    Py_buffer view_{};
};

// A plan's steps, with the arrays that each makes and is the last to need.
class Procedure {
public:
    Procedure(std::size_t slots, std::vector<std::size_t> outputs, i64 out_slot);

    // `work` is a Pass, or a function of the arrays, the threads and whether this is the main one.
    // `made` lists (slot, shape, type).
    void add_step(nb::object work, nb::list made, std::vector<std::size_t> freed);
    // `out` may be None.
    nb::list run(PyObject* const* inputs, std::size_t count, nb::handle out, int threads, bool on_main_thread) const;

private:
    struct Made {
        std::size_t slot;
        nb::object shape, type;
    };
    struct Step {
        nb::object work;
        const Pass* pass;
        std::vector<Made> made;
        std::vector<std::size_t> freed;
    };

    const nb::object empty_;
    const std::size_t slots_;
    const std::vector<std::size_t> outputs_;
    const i64 out_slot_;
    std::vector<Step> steps_;
};

void run_pass(const Pass& pass, const nb::list& arrays, int threads, bool on_main_thread);
void bind_shortcuts(nb::module_& module);

}  // namespace gpufilt
