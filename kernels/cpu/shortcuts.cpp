// Takes a call that has been made before straight to its procedure. Python's own way there costs more than
// the filtering of a small image.
//
// A call is known by bytes that differ wherever two calls might be checked or planned differently.
#include <sched.h>

#include <string>

#include "python.hpp"

namespace gpufilt {
namespace {

constexpr Py_ssize_t kLongestArgument = 4096;
constexpr int kDeepestArgument = 8;

class Shortcuts {
public:
    // `known` maps keys to (procedure, container or None, threads, the main thread's number, anything).
    // `settings` are context variables, names of environment variables, and lists.
    Shortcuts(nb::dict known, nb::tuple settings) : known_(known), settings_(settings) {
        const nb::module_ numpy = nb::module_::import_("numpy");
        array_type_ = numpy.attr("ndarray"), scalar_type_ = numpy.attr("generic"), dtype_type_ = numpy.attr("dtype");
    }

    // The key and the objects that must outlive it, or None if the call can have no shortcut.
    nb::object key_of(i64 function, nb::tuple args, nb::dict kwargs, nb::handle out) const {
        nb::list named;
        const nb::object key = Key(*this, out, &named).of(function, args, kwargs);
        return key.is_none() ? key : nb::make_tuple(key, named);
    }

    // The result, or None if there is no shortcut.
    nb::object take(i64 function, nb::tuple args, nb::dict kwargs, nb::handle out) const {
        Key key(*this, out, nullptr);
        const nb::object entry = nb::borrow(PyDict_GetItem(known_.ptr(), key.of(function, args, kwargs).ptr()));
        if (!entry) return nb::none();
        const nb::tuple fields = nb::cast<nb::tuple>(entry);
        const nb::handle container = fields[1], given = key.writes ? out : nb::handle(Py_None);
        const bool on_main_thread = PyThread_get_thread_ident() == nb::cast<unsigned long>(fields[3]);
        const nb::list results = nb::cast<const Procedure&>(fields[0]).run(&PyTuple_GET_ITEM(args.ptr(), 0), 1, given,
                                                                           nb::cast<int>(fields[2]), on_main_thread);
        return container.is_none() ? nb::borrow(results[0]) : container(results);
    }

private:
    class Key {
    public:
        Key(const Shortcuts& owner, nb::handle out, nb::list* named)
            : writes(out.type().is(owner.array_type_)), owner_(owner), out_(out), named_(named) {
            bytes_.reserve(256);
        }

        nb::object of(i64 function, const nb::tuple& args, const nb::dict& kwargs) {
            add(function), add(args.size());
            if (!args.size() || !add_arrays(args[0])) return nb::none();
            for (std::size_t index = 1; index < args.size(); ++index)
                if (!add_argument(args[index])) return nb::none();
            for (const auto [name, value] : kwargs)
                if (!add_value(name) || !add_argument(value)) return nb::none();
            if (outs_ != writes || !add_settings()) return nb::none();
            return nb::bytes(bytes_.data(), bytes_.size());
        }

        const bool writes;

    private:
        template <class T> void add(T value) { bytes_.append(reinterpret_cast<const char*>(&value), sizeof value); }
        void add(const void* data, Py_ssize_t size) { add(size), bytes_.append(static_cast<const char*>(data), size); }

        void add_identity(nb::handle object) {
            add(object.ptr());
            if (named_) named_->append(object);
        }

        bool add_layout(const Buffer& array) {
            if (!array || !array->len || !array.is_packed()) return false;
            add(array->format, std::strlen(array->format));
            add(array->ndim ? array->shape : &array->len, array->ndim * sizeof(Py_ssize_t));
            return true;
        }

        bool add_arrays(nb::handle image) {
            if (!image.type().is(owner_.array_type_)) return false;
            const Buffer in(image, false);
            if (!add_layout(in)) return false;
            add(writes);
            if (!writes) return true;
            const Buffer out(out_, true);
            const auto start = [](const Buffer& array) { return std::uintptr_t(array->buf); };
            return add_layout(out) && (start(out) >= start(in) + in->len || start(in) >= start(out) + out->len) &&
                   !(is_borrowed(out_) && is_borrowed(image));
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
                add(PyLong_AsLongLongAndOverflow(object, &overflow));
                return !overflow;
            } else if (PyFloat_CheckExact(object)) {
                add(PyFloat_AS_DOUBLE(object));
            } else if (PyUnicode_CheckExact(object) && PyUnicode_IS_ASCII(object)) {
                add(PyUnicode_DATA(object), PyUnicode_GET_LENGTH(object));
            } else if (PyTuple_CheckExact(object) || PyList_CheckExact(object)) {
                const Py_ssize_t size = PySequence_Fast_GET_SIZE(object);
                if (size > kLongestArgument || depth == kDeepestArgument) return false;
                add(size);
                for (Py_ssize_t i = 0; i < size; ++i)
                    if (!add_value(PySequence_Fast_GET_ITEM(object, i), depth + 1)) return false;
            } else {
                if (!value.type().is(owner_.array_type_) && !is_a(value, owner_.scalar_type_)) return false;
                const Buffer array(value, false);
                if (!add_layout(array) || array->len > kLongestArgument * array->itemsize) return false;
                add(array->buf, array->len);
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
        int outs_ = 0;
    };

    const nb::dict known_;
    const nb::tuple settings_;
    nb::object array_type_, scalar_type_, dtype_type_;
};

}  // namespace

void bind_shortcuts(nb::module_& module) {
    nb::class_<Shortcuts>(module, "Shortcuts")
        .def(nb::init<nb::dict, nb::tuple>())
        .def("key_of", &Shortcuts::key_of, nb::arg(), nb::arg(), nb::arg(), nb::arg().none())
        .def("take", &Shortcuts::take, nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
}

}  // namespace gpufilt
