// Replays a `gpufilt._base.recipes.Recipe`. It keeps the registers of its last success, and takes only the steps
// whose arguments have changed since: a new size makes no new mask, and a new sigma no new tiles.
#include <cmath>

#include "python/python.hpp"

namespace gpufilt {
namespace {

constexpr double kLargestExactInteger = 0x1p53;

// Equal objects of other types count as changed, which costs only time.
bool is_unchanged(PyObject* before, PyObject* now) {
    if (before == now) return true;
    if (Py_TYPE(before) != Py_TYPE(now)) return false;
    if (PyFloat_Check(now)) {
        const double a = PyFloat_AS_DOUBLE(before), b = PyFloat_AS_DOUBLE(now);
        return a == b && std::signbit(a) == std::signbit(b);
    }
    return (PyLong_CheckExact(now) || PyBytes_CheckExact(now)) && PyObject_RichCompareBool(before, now, Py_EQ) == 1;
}

// NaN, which lies within no bounds, for a number that a double cannot hold.
double number_in(PyObject* value) {
    if (PyFloat_Check(value)) return PyFloat_AS_DOUBLE(value);
    if (!PyLong_Check(value)) return PyObject_IsTrue(value);  // NumPy's bool.
    int overflow;
    const auto number = double(PyLong_AsLongLongAndOverflow(value, &overflow));
    return overflow || std::abs(number) >= kLargestExactInteger ? NAN : number;
}

class Replayer {
public:
    // `packed` is the function that stands for making a tuple.
    Replayer(nb::handle recipe, nb::handle packed) {
        const auto [registers, steps, result] = items_of<3>(recipe);
        registers_ = nb::cast<nb::list>(registers);
        result_ = place_from(result);
        for (const nb::handle step : steps) {
            const auto [place, function, arguments, kind, bounds] = items_of<5>(step);
            Step own{place_from(place), nb::borrow(function), function.is(packed), {}, nb::borrow(kind)};
            for (const nb::handle argument : arguments) own.arguments.push_back(place_from(argument));
            if (!bounds.is_none()) {
                const auto [low, high] = items_of<2>(bounds);
                own.is_bounded = true, own.low = nb::cast<double>(low), own.high = nb::cast<double>(high);
            }
            (function.is_none() ? variables_ : steps_).push_back(std::move(own));
        }
    }

    // The result, or None if the recipe does not hold for these variables.
    nb::object replay(nb::tuple variables) {
        for (const Step& step : variables_)
            if (step.result >= variables.size() || !step.allows(PyTuple_GET_ITEM(variables.ptr(), step.result)))
                return nb::none();
        // A step may let another thread in, so the work is done on a copy.
        const nb::list registers = nb::steal<nb::list>(PyList_GetSlice(registers_.ptr(), 0, PY_SSIZE_T_MAX));
        if (!registers.ptr()) throw nb::python_error();
        std::vector<char> has_changed(registers.size());
        const auto update = [&](std::size_t place, nb::object value) {
            if (is_unchanged(PyList_GET_ITEM(registers.ptr(), place), value.ptr())) return;
            PyList_SetItem(registers.ptr(), place, value.release().ptr());
            has_changed[place] = true;
        };
        for (const Step& step : variables_) update(step.result, variables[step.result]);
        std::vector<PyObject*> arguments;
        for (const Step& step : steps_) {
            if (std::none_of(step.arguments.begin(), step.arguments.end(), [&](auto at) { return has_changed[at]; }))
                continue;
            arguments.clear();
            for (const std::size_t place : step.arguments) arguments.push_back(PyList_GET_ITEM(registers.ptr(), place));
            nb::object value = nb::steal(step.called_with(arguments));
            if (!value) {
                // The code that was recorded will meet an error too, and word it. Ctrl-C is no such error.
                if (!PyErr_ExceptionMatches(PyExc_Exception)) throw nb::python_error();
                PyErr_Clear();
            }
            if (!value || !step.allows(value.ptr())) return nb::none();
            update(step.result, std::move(value));
        }
        const nb::list earlier = std::exchange(registers_, registers);
        return registers[result_];
    }

private:
    struct Step {
        std::size_t result;
        nb::object function;
        bool makes_a_tuple;
        std::vector<std::size_t> arguments;
        nb::object kind;
        bool is_bounded = false;
        double low = 0, high = 0;

        bool allows(PyObject* value) const {
            if (reinterpret_cast<PyObject*>(Py_TYPE(value)) != kind.ptr()) return false;
            if (!is_bounded) return true;
            const double number = number_in(value);
            return low <= number && number <= high;
        }

        PyObject* called_with(const std::vector<PyObject*>& values) const {
            if (!makes_a_tuple) return PyObject_Vectorcall(function.ptr(), values.data(), values.size(), nullptr);
            PyObject* const tuple = PyTuple_New(Py_ssize_t(values.size()));
            for (std::size_t index = 0; tuple && index < values.size(); ++index)
                PyTuple_SET_ITEM(tuple, index, Py_NewRef(values[index]));
            return tuple;
        }
    };

    std::size_t place_from(nb::handle number) const {
        const auto place = nb::cast<std::size_t>(number);
        require(place < registers_.size(), "no such register");
        return place;
    }

    nb::list registers_;
    std::size_t result_;
    std::vector<Step> variables_, steps_;
};

}  // namespace

void bind_replay(nb::module_& module) {
    nb::class_<Replayer>(module, "Replayer").def(nb::init<nb::handle, nb::handle>()).def("replay", &Replayer::replay);
}

}  // namespace gpufilt
