// What the files that speak to Python share: the GIL, and the memory of arrays.
#pragma once

#include <nanobind/nanobind.h>

#include <array>
#include <stdexcept>

#include "base/kernels.hpp"
#include "passes/pass.hpp"

namespace nanobind::detail {

template <> struct type_caster<gpufilt::Shape> {
    NB_TYPE_CASTER(gpufilt::Shape, const_name("tuple[int, ...]"))

    bool from_python(handle source, uint8_t flags, cleanup_list* cleanup) noexcept {
        if (!PyTuple_Check(source.ptr())) return false;
        value = gpufilt::Shape(PyTuple_GET_SIZE(source.ptr()));
        make_caster<gpufilt::i64> length;
        for (std::size_t axis = 0; axis < value.size(); ++axis) {
            if (!length.from_python(PyTuple_GET_ITEM(source.ptr(), axis), flags, cleanup)) return false;
            value[axis] = length.value;
        }
        return true;
    }
};

}  // namespace nanobind::detail

namespace gpufilt {

namespace nb = nanobind;

template <class Enum> Enum checked(int code, Enum last) {
    require(code >= 0 && code <= int(last), "unknown code");
    return Enum(code);
}
inline Type type_from(int code) { return checked(code, Type::f64); }
inline Arithmetic arithmetic_from(int code) { return checked(code, Arithmetic::precise); }
inline Border border_from(int code) { return checked(code, Border::shrink); }

// Of a tuple that must have so many.
template <std::size_t count> std::array<nb::handle, count> items_of(nb::handle tuple) {
    require(PyTuple_Check(tuple.ptr()) && PyTuple_GET_SIZE(tuple.ptr()) == Py_ssize_t(count), "bad tuple");
    std::array<nb::handle, count> items;
    for (std::size_t index = 0; index < count; ++index) items[index] = PyTuple_GET_ITEM(tuple.ptr(), index);
    return items;
}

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
    // A step is (work, made, freed). `work` is a Pass, or a function of the arrays, the threads and whether this
    // is the main one. `made` has a (slot, shape, type) for each new array, and `freed` has slots.
    Procedure(std::size_t slots, nb::tuple outputs, i64 out_slot, nb::tuple steps);
    // `out` may be None.
    nb::list run(PyObject* const* inputs, std::size_t count, nb::handle out, int threads, bool on_main_thread) const;

private:
    std::size_t slot_from(nb::handle number) const;

    const nb::object empty_;
    const std::size_t slots_;
    const nb::tuple outputs_, steps_;
    const i64 out_slot_;
};

void run_pass(const Pass& pass, const nb::list& arrays, int threads, bool on_main_thread);

void bind_passes(nb::module_& module);
void bind_tiling(nb::module_& module);
void bind_replay(nb::module_& module);
void bind_shortcuts(nb::module_& module);

}  // namespace gpufilt
