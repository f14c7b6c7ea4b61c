// Takes a call on NumPy arrays, on one CuPy array or on one logged value straight to its plan. Python's own way there
// costs more than the filtering of a small image.
//
// A call is a key and some variables, as in `gpufilt._calls.signatures`. The key is bytes that differ wherever two
// calls might be checked or planned differently, for any other reason than their variables.
#include <sched.h>

#include <cmath>
#include <string>

#include "python/python.hpp"

namespace gpufilt {
namespace {

constexpr Py_ssize_t kLongestArgument = 4096;
constexpr int kDeepestArgument = 8;

constexpr long long kLargestFixedInteger = 4;

class Shortcuts {
public:
    // `cache` is the ordered dictionary of `gpufilt._calls.plans`.
    // `settings` are context variables, names of environment variables, and lists.
    Shortcuts(nb::dict cache, nb::tuple settings)
        : cache_(cache), settings_(settings), move_to_end_(cache.attr("move_to_end")) {
        const nb::module_ numpy = nb::module_::import_("numpy");
        array_type_ = numpy.attr("ndarray"), scalar_type_ = numpy.attr("generic"), dtype_type_ = numpy.attr("dtype");
    }

    // The key, the variables, the arrays and the objects that must outlive the key, or None if the call can have no
    // shortcut.
    nb::object signature(nb::handle function, nb::tuple args, nb::dict kwargs, nb::handle out) const {
        nb::list named;
        Key call(*this, out, &named);
        const nb::object key = call.of(function, args, kwargs);
        const nb::list& arrays = call.inputs.empty() ? call.operands : call.held;
        return key.is_none() ? key : nb::make_tuple(key, nb::tuple(call.variables), arrays, named);
    }

    // The result, or None if there is no shortcut.
    nb::object take(nb::handle function, nb::tuple args, nb::dict kwargs, nb::handle out) const {
        Key call(*this, out, nullptr);
        const nb::object key = call.of(function, args, kwargs);
        const nb::object family = nb::borrow(PyDict_GetItem(cache_.ptr(), key.ptr()));
        if (!family) return nb::none();
        move_to_end_(key);
        const auto shortcut = nb::object(family.attr(shortcut_name_));
        const auto [bound, threads, main_thread, named] = items_of<4>(shortcut);
        const nb::tuple variables(call.variables);
        nb::object planned = nb::borrow(PyDict_GetItem(bound.ptr(), variables.ptr()));
        if (!planned) planned = family.attr(bind_name_)(variables);
        if (planned.is_none()) return planned;
        const auto [plan, container, shape] = items_of<3>(planned);
        if (plan.is_none()) return nb::none();
        const auto delivered = [&, container = container](nb::handle results) {
            if (results.is_none()) return nb::object(nb::none());
            return container.is_none() ? nb::object(results[0]) : container(results);
        };
        if (call.operands.size()) return delivered(plan.attr(run_name_)(call.operands));
        const nb::object procedure = plan.attr(procedure_name_);
        if (procedure.is_none() || (call.writes && !(call.out_shape == nb::cast<Shape>(shape)))) return nb::none();
        const bool on_main_thread = PyThread_get_thread_ident() == nb::cast<unsigned long>(main_thread);
        const nb::list results = nb::cast<const Procedure&>(procedure).run(call.inputs.data(), call.inputs.size(),
                                                                           call.writes ? out : nb::handle(Py_None),
                                                                           nb::cast<int>(threads), on_main_thread);
        if (call.writes) {
            if (!nb::handle(results[0]).is(out)) out[nb::ellipsis()] = results[0];
            return nb::borrow(out);
        }
        return delivered(results);
    }

    // Of the arguments whose plans run in Python. Each is set once there has been one.
    nb::object device_type = nb::none(), logged_type = nb::none();

private:
    class Key {
    public:
        Key(const Shortcuts& owner, nb::handle out, nb::list* named)
            : writes(out.type().is(owner.array_type_)), owner_(owner), out_(out), named_(named) {
            bytes_.reserve(256), lengths_.reserve(4);
        }

        // `function` is a `gpufilt._calls.formula.Formula`, which says which arguments are arrays.
        nb::object of(nb::handle function, const nb::tuple& args, const nb::dict& kwargs) {
            add_identity(function), add(args.size());
            if (!args.size()) return nb::none();
            const bool are_numpys = !has_no_buffer(args[0]);
            if (!(are_numpys ? add_images(function, args) : add_operands(args))) return nb::none();
            for (std::size_t index = images_; index < args.size(); ++index)
                if (!add_argument(args[index])) return nb::none();
            for (const auto [name, value] : kwargs) {
                const bool is_plane = are_numpys && value.type().is(owner_.array_type_) &&
                                      PySequence_Contains(function.attr(owner_.planes_name_).ptr(), name.ptr()) == 1;
                if (!add_value(name) || !(is_plane ? add_input(value) : add_argument(value))) return nb::none();
            }
            takes_variables_ = false;
            if (outs_ != writes || (writes && !add_out()) || !add_settings()) return nb::none();
            return nb::bytes(bytes_.data(), bytes_.size());
        }

        const bool writes;
        Shape out_shape;
        nb::list variables, operands;
        std::vector<PyObject*> inputs;
        nb::list held;  // The inputs again, since another thread may take one out of the caller's list.

    private:
        template <class T> void add(T value) { bytes_.append(reinterpret_cast<const char*>(&value), sizeof value); }
        void add(const void* data, Py_ssize_t size) { add(size), bytes_.append(static_cast<const char*>(data), size); }

        void add_identity(nb::handle object) {
            add(object.ptr());
            if (named_) named_->append(object);
        }

        void add_format(const Buffer& array) { add(array->format, std::strlen(array->format)), add(array->ndim); }

        // Whether its axes lie in memory in their own order, as those of a crop do.
        static bool is_in_order(const Buffer& array) {
            for (int axis = 0; axis < array->ndim; ++axis) {
                const Py_ssize_t stride = array->strides[axis];
                if (stride <= 0 || stride % array->itemsize || (axis && stride > array->strides[axis - 1]))
                    return false;
            }
            return std::uintptr_t(array->buf) % array->itemsize == 0;
        }

        bool add_images(nb::handle function, const nb::tuple& args) {
            images_ = nb::len(nb::object(function.attr(owner_.images_name_)));
            if (args.size() < images_) return false;
            for (std::size_t index = 0; index < images_; ++index) {
                const nb::handle image = args[index];
                add_identity(image.type());
                if (!PyList_CheckExact(image.ptr()) && !PyTuple_CheckExact(image.ptr())) {
                    if (!add_input(image)) return false;
                    continue;
                }
                add(nb::len(image));
                for (const nb::handle level : image)
                    if (!add_input(level)) return false;
            }
            return !inputs.empty();
        }

        // An array that is given twice is one input.
        bool add_input(nb::handle array) {
            if (!array.type().is(owner_.array_type_)) return false;
            const std::size_t slot = std::find(inputs.begin(), inputs.end(), array.ptr()) - inputs.begin();
            add(slot);
            if (slot < inputs.size()) return true;
            const Buffer in(array, false);
            if (!in || !in->len) return false;
            const bool is_packed = in.is_packed();
            if (!is_packed && (writes || !is_in_order(in))) return false;
            add_format(in), add(is_packed);
            for (int axis = 0; axis < in->ndim; ++axis) add_length(axis, in->shape[axis]);
            inputs.push_back(array.ptr());
            held.append(array);
            return true;
        }

        // Arrays that have one length on one axis share its variable.
        void add_length(i64 axis, i64 length) {
            const std::pair<i64, i64> own{axis, length};
            const std::size_t place = std::find(lengths_.begin(), lengths_.end(), own) - lengths_.begin();
            add(place);
            if (place < lengths_.size() || !add_integer(length)) return;
            lengths_.push_back(own);
            variables.append(length);
        }

        bool add_out() {
            const Buffer out(out_, true);
            if (!out || !out.is_packed()) return false;
            add_format(out);
            out_shape = Shape(out->ndim);
            std::copy_n(out->shape, out->ndim, out_shape.begin());
            const auto start = [](const Buffer& array) { return std::uintptr_t(array->buf); };
            return std::all_of(inputs.begin(), inputs.end(), [&](PyObject* array) {
                const Buffer in(array, false);
                const bool is_apart = start(out) >= start(in) + in->len || start(in) >= start(out) + out->len;
                return is_apart && !(is_borrowed(out_) && is_borrowed(array));
            });
        }

        bool is_on_a_device(nb::handle array) const { return array.type().is(owner_.device_type); }
        bool has_no_buffer(nb::handle array) const {
            return is_on_a_device(array) || array.type().is(owner_.logged_type);
        }

        // The image, and perhaps weights after it, whose shape is in the key.
        bool add_operands(const nb::tuple& args) {
            for (std::size_t index = 0; index < std::min<std::size_t>(args.size(), 2); ++index) {
                const nb::handle array = args[index];
                if (!has_no_buffer(array)) break;
                if (index && array.is(args[0])) return false;
                add_identity(array.type());
                add_identity(array.attr(owner_.dtype_name_));
                if (is_on_a_device(array)) add(nb::cast<int>(array.attr(owner_.device_name_).attr(owner_.id_name_)));
                const Shape shape = nb::cast<Shape>(array.attr(owner_.shape_name_));
                add(shape.size());
                for (const i64 length : shape) {
                    if (index) add(length);
                    else if (add_integer(length)) variables.append(length);
                }
                operands.append(array);
            }
            images_ = operands.size();
            return !writes;
        }

        // These two return whether the number is a variable, which leaves only a mark in the key.
        bool add_integer(long long number) {
            const bool is_variable =
                takes_variables_ && (number > kLargestFixedInteger || number < -kLargestFixedInteger);
            add(is_variable);
            if (!is_variable) add(number);
            return is_variable;
        }

        bool add_real(double number) {
            const bool is_variable = takes_variables_ && number != 0 && std::isfinite(number);
            add(is_variable);
            if (!is_variable) add(number);
            return is_variable;
        }

        // A NumPy scalar, or a small array such as a mask.
        bool add_numpy(nb::handle value, bool is_scalar) {
            const Buffer array(value, false);
            if (!array || !array->len || !array.is_packed() || array->len > kLongestArgument * array->itemsize)
                return false;
            add_format(array);
            if (array->ndim) add(array->shape, array->ndim * sizeof(Py_ssize_t));
            const char letter = array->format[1] ? '\0' : array->format[0];
            const bool is_real = letter == 'f' || letter == 'd';
            if (is_real && is_scalar) {
                if (add_real(PyFloat_AsDouble(value.ptr()))) variables.append(value);
            } else if (letter && std::strchr("bBhHiIlLqQ", letter) && is_scalar) {
                int overflow;
                if (add_integer(PyLong_AsLongLongAndOverflow(value.ptr(), &overflow))) variables.append(value);
                if (overflow) return false;
            } else if (is_real && array->ndim) {
                variables.append(nb::bytes(array->buf, array->len));
            } else {
                add(array->buf, array->len);
            }
            return letter && letter != 'O';
        }

        // Such memory may be a second map of the same file.
        bool is_borrowed(nb::handle array) const {
            nb::object base = array.attr("base");
            while (is_a(base, owner_.array_type_)) base = base.attr("base");
            return !base.is_none();
        }

        bool add_argument(nb::handle value) {
            if (!writes || !value.is(out_)) return add_value(value);
            add(nullptr), ++outs_;
            return true;
        }

        bool add_value(nb::handle value, int depth = 0) {
            PyObject* const object = value.ptr();
            add_identity(value.type());
            if (value.is_none() || PyBool_Check(object) || PyType_Check(object) || is_a(value, owner_.dtype_type_)) {
                add_identity(value);
            } else if (PyLong_CheckExact(object)) {
                int overflow;
                if (add_integer(PyLong_AsLongLongAndOverflow(object, &overflow))) variables.append(value);
                return !overflow;
            } else if (PyFloat_CheckExact(object)) {
                if (add_real(PyFloat_AS_DOUBLE(object))) variables.append(value);
            } else if (PyUnicode_CheckExact(object) && PyUnicode_IS_ASCII(object)) {
                add(PyUnicode_DATA(object), PyUnicode_GET_LENGTH(object));
            } else if (PyTuple_CheckExact(object) || PyList_CheckExact(object)) {
                const Py_ssize_t size = PySequence_Fast_GET_SIZE(object);
                if (size > kLongestArgument || depth == kDeepestArgument) return false;
                add(size);
                for (Py_ssize_t i = 0; i < size; ++i)
                    if (!add_value(PySequence_Fast_GET_ITEM(object, i), depth + 1)) return false;
            } else {
                const bool is_scalar = is_a(value, owner_.scalar_type_);
                return (is_scalar || value.type().is(owner_.array_type_)) && add_numpy(value, is_scalar);
            }
            return true;
        }

        bool add_settings() {
            for (const nb::handle setting : owner_.settings_) {
                PyObject* value = nullptr;
                if (PyUnicode_Check(setting.ptr())) {
                    const char* const text = std::getenv(PyUnicode_AsUTF8(setting.ptr()));
                    add(text ? text : "", text ? std::strlen(text) : 0);
                } else if (PyContextVar_CheckExact(setting.ptr())) {
                    if (PyContextVar_Get(setting.ptr(), Py_None, &value) < 0) throw nb::python_error();
                    if (!add_value(nb::steal(value))) return false;
                } else if (!add_value(setting)) {
                    return false;
                }
            }
#if defined(__linux__)
            if (cpu_set_t allowed; sched_getaffinity(0, sizeof allowed, &allowed) == 0) add(CPU_COUNT(&allowed));
#endif
            return true;
        }

        static bool is_a(nb::handle value, nb::handle type) {
            return PyObject_TypeCheck(value.ptr(), reinterpret_cast<PyTypeObject*>(type.ptr()));
        }

        const Shortcuts& owner_;
        const nb::handle out_;
        nb::list* const named_;
        std::string bytes_;
        std::vector<std::pair<i64, i64>> lengths_;
        std::size_t images_ = 0;
        int outs_ = 0;
        bool takes_variables_ = true;
    };

    static nb::str interned(const char* name) { return nb::steal<nb::str>(PyUnicode_InternFromString(name)); }

    const nb::dict cache_;
    const nb::tuple settings_;
    const nb::object move_to_end_;
    const nb::str shortcut_name_ = interned("shortcut"), bind_name_ = interned("bind"),
                  procedure_name_ = interned("procedure"), run_name_ = interned("run"), dtype_name_ = interned("dtype"),
                  device_name_ = interned("device"), id_name_ = interned("id"), shape_name_ = interned("shape"),
                  images_name_ = interned("images"), planes_name_ = interned("planes");
    nb::object array_type_, scalar_type_, dtype_type_;
};

}  // namespace

void bind_shortcuts(nb::module_& module) {
    nb::class_<Shortcuts>(module, "Shortcuts")
        .def(nb::init<nb::dict, nb::tuple>())
        .def_rw("device_type", &Shortcuts::device_type)
        .def_rw("logged_type", &Shortcuts::logged_type)
        .def("signature", &Shortcuts::signature, nb::arg(), nb::arg(), nb::arg(), nb::arg().none())
        .def("take", &Shortcuts::take, nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
}

}  // namespace gpufilt
