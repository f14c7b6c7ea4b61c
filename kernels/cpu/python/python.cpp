#include "python/python.hpp"

#include <chrono>
#include <thread>

namespace gpufilt {
namespace {

bool signal_raised() {
    nb::gil_scoped_acquire gil;
    return PyErr_CheckSignals() != 0;
}

// While Python shuts down it ends a daemon thread that asks for the GIL by unwinding it, which
// would abort the process on the way through nanobind. Such a thread sleeps instead.
__attribute__((noinline)) void retake_gil(PyThreadState* state) {
    struct Parking {
        bool unwinding = true;
        ~Parking() {
            while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
        }
    } parking;
    PyEval_RestoreThread(state);
    parking.unwinding = false;
}

PyObject* numpy_empty() {
    static PyObject* empty = nullptr;  // The GIL guards it.
    if (!empty) empty = nb::object(nb::module_::import_("numpy").attr("empty")).release().ptr();
    return empty;
}

// By the letters of Python's `struct`.
bool is_of_type(const Py_buffer& view, Type type) {
    const char* const letters = type == Type::boolean ? "?"
                                : is_float(type)      ? "efd"
                                : int(type) % 2       ? "BHILQ"
                                                      : "bhilq";
    // A type that spells out its byte order has a sign for that before its letter.
    const char* const format = view.format + (std::strchr(PY_LITTLE_ENDIAN ? "=<" : "=>", view.format[0]) != nullptr);
    return view.itemsize == size_of(type) && format[0] && !format[1] && std::strchr(letters, format[0]);
}

}  // namespace

Threads threads_of(int threads, bool on_main_thread) {
    require(threads >= 1, "threads must be positive");
    return {threads, on_main_thread ? signal_raised : nullptr};
}

void without_gil(const std::function<void()>& work) {
    struct Released {
        PyThreadState* const state = PyEval_SaveThread();
        ~Released() { retake_gil(state); }
    };
    try {
        Released released;
        work();
    } catch (const Interrupted&) {
        throw nb::python_error();
    } catch (const std::length_error&) {
        throw std::bad_alloc();
    }
}

Buffer::Buffer(nb::handle array, bool is_written) {
    if (PyObject_GetBuffer(array.ptr(), &view_, is_written ? PyBUF_RECORDS : PyBUF_RECORDS_RO) == 0) return;
    PyErr_Clear();
    view_ = {};
}

View Buffer::view_as(const Value& value) const {
    require(bool(*this), "the array cannot be read, or written");
    require(is_of_type(view_, value.type), "the array does not fit");
    // Axes of length 1 need not match, so that dropping one takes no copy.
    View view{static_cast<char*>(view_.buf), Shape(value.shape.size())};
    int own = 0;
    const auto skip_single_axes = [&] {
        while (own < view_.ndim && view_.shape[own] == 1) ++own;
    };
    for (std::size_t axis = 0; axis < value.shape.size(); ++axis) {
        if (value.shape[axis] == 1) continue;
        skip_single_axes();
        require(own < view_.ndim && view_.shape[own] == value.shape[axis], "the array does not fit");
        view.strides[axis] = view_.strides[own++];
    }
    skip_single_axes();
    require(own == view_.ndim, "the array does not fit");
    // Stages may step along such an axis within a row, and join rows by their strides.
    for (std::size_t axis = value.shape.size(), inner = size_of(value.type); axis-- > 0;) {
        if (value.shape[axis] == 1) view.strides[axis] = i64(inner);
        inner = view.strides[axis] * value.shape[axis];
    }
    require(!value.needs_packed_rows || view.has_packed_rows(value.shape, value.type), "rows are not contiguous");
    require(!value.is_contiguous || PyBuffer_IsContiguous(&view_, 'C'), "the array is not contiguous");
    return view;
}

void run_pass(const Pass& pass, const nb::list& arrays, int threads, bool on_main_thread) {
    std::vector<View> views(pass.values().size());
    std::vector<Buffer> buffers;
    buffers.reserve(views.size());
    for (std::size_t index = 0; index < views.size(); ++index) {
        const Value& value = pass.values()[index];
        if (value.slot < 0) continue;
        require(std::size_t(value.slot) < arrays.size(), "too few arrays");
        views[index] = buffers.emplace_back(arrays[value.slot], value.is_written).view_as(value);
    }
    const Threads team = threads_of(threads, on_main_thread);
    without_gil([&] { pass.run(views, team); });
}

Procedure::Procedure(std::size_t slots, nb::tuple outputs, i64 out_slot, nb::tuple steps)
    : empty_(nb::borrow(numpy_empty())), slots_(slots), outputs_(outputs), steps_(steps), out_slot_(out_slot) {}

std::size_t Procedure::slot_from(nb::handle number) const {
    const auto slot = nb::cast<std::size_t>(number);
    require(slot < slots_, "bad slot");
    return slot;
}

nb::list Procedure::run(PyObject* const* inputs, std::size_t count, nb::handle out, int threads,
                        bool on_main_thread) const {
    nb::list arrays, results;
    for (std::size_t slot = 0; slot < slots_; ++slot) arrays.append(nb::handle(slot < count ? inputs[slot] : Py_None));
    for (const nb::handle step : steps_) {
        const auto [work, made, freed] = items_of<3>(step);
        for (const nb::handle array : nb::cast<nb::tuple>(made)) {
            const auto [number, shape, type] = items_of<3>(array);
            const std::size_t slot = slot_from(number);
            arrays[slot] = i64(slot) == out_slot_ && !out.is_none() ? nb::borrow(out) : empty_(shape, type);
        }
        if (const Pass* pass; nb::try_cast(work, pass, false)) run_pass(*pass, arrays, threads, on_main_thread);
        else work(arrays, threads, on_main_thread);
        for (const nb::handle number : nb::cast<nb::tuple>(freed)) arrays[slot_from(number)] = nb::none();
    }
    for (const nb::handle number : outputs_) results.append(arrays[slot_from(number)]);
    return results;
}

}  // namespace gpufilt
