// The Python face of the kernels. It checks what memory safety rests on; the package has already
// checked the meaning.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <cfenv>
#include <chrono>
#include <stdexcept>
#include <thread>

#include "kernels.hpp"

namespace nb = nanobind;

namespace gpufilt {
namespace {

using Input = nb::ndarray<nb::ro, nb::device::cpu>;
using Output = nb::ndarray<nb::device::cpu>;
template <class T> using Flat = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Table = nb::ndarray<const i32, nb::shape<-1, 4>, nb::c_contig, nb::device::cpu>;
using Stack = nb::ndarray<u8, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Integers = std::vector<i64>;

void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(what);
}

Type type_of(nb::dlpack::dtype dtype) {
    using Code = nb::dlpack::dtype_code;
    const int width = dtype.bits == 8 ? 0 : dtype.bits == 16 ? 1 : dtype.bits == 32 ? 2 : dtype.bits == 64 ? 3 : -1;
    require(width >= 0, "unsupported element size");
    if (Code(dtype.code) == Code::Bool && width == 0) return Type::boolean;
    if (Code(dtype.code) == Code::UInt) return Type(int(Type::u8) + 2 * width);
    if (Code(dtype.code) == Code::Int) return Type(int(Type::i8) + 2 * width);
    require(Code(dtype.code) == Code::Float && width > 0, "unsupported element type");
    return Type(int(Type::f16) + width - 1);
}

bool signal_raised() {
    nb::gil_scoped_acquire gil;
    return PyErr_CheckSignals() != 0;
}

Threads threads_of(int threads, bool on_main_thread) {
    require(threads >= 1, "threads must be positive");
    return {threads, on_main_thread ? signal_raised : nullptr};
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

template <class F> auto without_gil(F&& work) {
    struct Released {
        PyThreadState* const state = PyEval_SaveThread();
        ~Released() { retake_gil(state); }
    };
    try {
        Released released;
        return work();
    } catch (const Interrupted&) {
        throw nb::python_error();
    } catch (const std::length_error&) {
        throw std::bad_alloc();
    }
}

// A frame, the arrays that it points into, and its kernels.
class Task {
public:
    // Both arrays have the shape (outer axes..., rows, pixels * channels).
    Task(Input in, Output out, const Integers& sizes, const Integers& befores, const Integers& steps, i64 channels,
         int border, double fill, u64 fill_bits, int threads, bool on_main_thread)
        : in_(in), out_(out) {
        const std::size_t ndim = in.ndim();
        require(
            ndim >= 2 && out.ndim() == ndim && sizes.size() == ndim && befores.size() == ndim && steps.size() == ndim,
            "dimensions differ");
        require(in.size() && out.size() && channels >= 1, "empty array");
        require(in.shape(ndim - 1) % channels == 0 && out.shape(ndim - 1) % channels == 0,
                "rows hold no whole number of pixels");
        require(in.shape(ndim - 1) == 1 || in.stride(ndim - 1) == 1, "input rows are not contiguous");
        require(border >= 0 && border <= int(Border::shrink), "unknown border");
        require(std::uintptr_t(in.data()) % in.itemsize() == 0 && std::uintptr_t(out.data()) % out.itemsize() == 0,
                "unaligned array");
        i64 out_stride = 1;
        double elements = 1;
        std::vector<Axis> axes(ndim);
        for (std::size_t i = ndim; i-- > 0; out_stride *= out.shape(i)) {
            const i64 unit = i + 1 == ndim ? channels : 1;
            require(out.shape(i) == 1 || out.stride(i) == out_stride, "output is not contiguous");
            require(befores[i] >= 0 && befores[i] < sizes[i] && steps[i] >= 1 && steps[i] <= 64, "bad window");
            require((elements *= double(sizes[i])) < 0x1p31, "window too large");
            axes[i] = {i64(in.shape(i)) / unit,          i64(out.shape(i)) / unit, sizes[i], befores[i], steps[i],
                       in.stride(i) * i64(in.itemsize())};
            require((axes[i].out_length - 1) * steps[i] < axes[i].length, "output too large");
            steps_taken_ |= steps[i] > 1;
        }
        frame_ = {static_cast<const char*>(in.data()),
                  static_cast<char*>(out.data()),
                  type_of(in.dtype()),
                  type_of(out.dtype()),
                  {axes.begin(), axes.end() - 2},
                  axes[ndim - 2],
                  axes[ndim - 1],
                  channels,
                  Border(border),
                  fill,
                  fill_bits,
                  threads_of(threads, on_main_thread)};
    }

    int separable(const std::vector<std::pair<Flat<double>, Flat<double>>>& terms, bool magnitude, bool skip_zeros,
                  bool precise, double keep, double offset) {
        require(keep == 0 || !steps_taken_, "a decimating filter cannot keep the pixel");
        const Bank bank{terms_of(terms), magnitude, skip_zeros, precise, keep, offset};
        return without_gil([&] { return gpufilt::separable(frame_, bank); });
    }

    int dense(Flat<double> weights, double offset, bool precise, i64 fourier_side) {
        require_window(weights.size());
        if (!fourier_side) return without_gil([&] { return gpufilt::dense(frame_, weights.data(), offset, precise); });
        require_planar();
        require(fourier_side >= std::max<i64>({16, frame_.y.size, frame_.x.size}) && fourier_side <= 1 << 14 &&
                    __builtin_popcountll(fourier_side) == 1,
                "bad transform size");
        return without_gil([&] { return dense_fourier(frame_, weights.data(), offset, precise, fourier_side); });
    }

    int box_mean(double offset, bool precise) {
        require_planar();
        return without_gil([&] { return gpufilt::box_mean(frame_, offset, precise); });
    }

    void box_extreme(bool maximum, bool omit_nan) {
        require_planar(), require_same_type();
        without_gil([&] { gpufilt::box_extreme(frame_, maximum, omit_nan); });
    }

    void run_extreme(Table table, bool maximum, bool omit_nan) {
        require_same_type();
        std::vector<Run> runs(table.shape(0));
        require(!runs.empty(), "no runs");
        std::memcpy(runs.data(), table.data(), table.nbytes());
        for (const Run& run : runs)
            require(run.plane >= 0 && run.plane < frame_.window_planes() && run.y >= 0 && run.y < frame_.y.size &&
                        run.x >= 0 && run.length > 0 && run.length <= frame_.x.size - run.x,
                    "run outside the window");
        without_gil([&] { gpufilt::run_extreme(frame_, runs, maximum, omit_nan); });
    }

    bool compiled_median() {
        require_same_type();
        require(has_compiled_median(frame_.x.size, frame_.window_planes() * frame_.y.size, size_of(frame_.in_type),
                                    frame_.channels),
                "no compiled median of this size");
        return without_gil([&] { return gpufilt::compiled_median(frame_); });
    }

    bool network_rank(Flat<u8> footprint, bool shared, i64 sort_scratch, Table sort, i64 select_scratch, Table select) {
        require_same_type();
        const i64 count = count_of(footprint), width = frame_.x.size, line = shared ? count / width : 0;
        for (std::size_t i = 0; shared && i < footprint.size(); ++i)
            require(!footprint(i) == !footprint(i - i % width), "columns differ");
        const Program sorting = program_of(sort, line, line, sort_scratch),
                      selection = program_of(select, count, 1, select_scratch);
        return without_gil([&] { return gpufilt::network_rank(frame_, footprint.data(), shared, sorting, selection); });
    }

    void histogram_rank(std::optional<i64> rank, double scale) {
        require_planar();
        require(size_of(frame_.in_type) == 1, "histograms need 8-bit values");
        if (rank)
            require_same_type(), require(*rank >= 0 && *rank < frame_.window_elements(), "rank outside the window");
        without_gil([&] { gpufilt::histogram_rank(frame_, rank ? &*rank : nullptr, scale); });
    }

    void ordinal_rank(Flat<u8> footprint, std::optional<Flat<i32>> rank_for_count, bool omit_nan, double scale) {
        const i64 count = count_of(footprint);
        if (rank_for_count) {
            require_same_type();
            require(i64(rank_for_count->size()) == count + 1, "one rank is needed for each count");
            for (i64 n = 1; n <= count; ++n)
                require((*rank_for_count)(n) >= 0 && (*rank_for_count)(n) < n, "rank outside the window");
        }
        without_gil([&] {
            gpufilt::ordinal_rank(frame_, footprint.data(), rank_for_count ? rank_for_count->data() : nullptr, omit_nan,
                                  scale);
        });
    }

    void direct_pixel_rank(Flat<u8> footprint, double scale) {
        require(count_of(footprint) < (size_of(frame_.in_type) == 1 ? 1 << 8 : 1 << 16),
                "window too large to count in");
        without_gil([&] { gpufilt::direct_pixel_rank(frame_, footprint.data(), scale); });
    }

    void ridges(const std::vector<std::pair<Flat<double>, Flat<double>>>& terms, bool precise, double low, double high,
                bool euclidean) {
        require(terms.size() == 2 && frame_.channels == 1 && frame_.out_type == Type::u8 && !steps_taken_,
                "ridges need grey planes");
        const Bank gradient{terms_of(terms), false, true, precise};
        without_gil([&] { gpufilt::ridges(frame_, gradient, low, high, euclidean); });
    }

private:
    void require_window(std::size_t elements) const {
        require(!steps_taken_ && i64(elements) == frame_.window_elements(), "mask and window differ");
    }
    void require_planar() const { require(!steps_taken_ && frame_.window_planes() == 1, "the window must be 2-D"); }
    void require_same_type() const { require(!steps_taken_ && frame_.in_type == frame_.out_type, "types differ"); }

    i64 count_of(const Flat<u8>& footprint) const {
        require_window(footprint.size());
        const i64 count = i64(footprint.size()) - std::count(footprint.data(), footprint.data() + footprint.size(), 0);
        require(count > 0, "empty footprint");
        return count;
    }

    std::vector<Term> terms_of(const std::vector<std::pair<Flat<double>, Flat<double>>>& masks) const {
        require(frame_.window_planes() == 1 && (masks.size() == 1 || masks.size() == 2),
                "one or two 2-D terms are needed");
        std::vector<Term> terms;
        for (const auto& [down, across] : masks) {
            require(i64(down.size()) == frame_.y.size && i64(across.size()) == frame_.x.size, "mask and window differ");
            terms.push_back({{down.data(), down.data() + down.size()}, {across.data(), across.data() + across.size()}});
        }
        return terms;
    }

    static Program program_of(const Table& table, i64 inputs, i64 outputs, i64 scratch) {
        require(scratch >= 0 && scratch < 1 << 20, "bad program");
        Program program{scratch, std::vector<std::array<i32, 4>>(table.shape(0))};
        const i64 slots = inputs + outputs + scratch;
        const auto is_result = [&](i32 slot) { return slot == -1 || (slot >= inputs && slot < slots); };
        for (std::size_t i = 0; i < table.shape(0); ++i) {
            const auto [a, b, low, high] = program.exchanges[i] = {table(i, 0), table(i, 1), table(i, 2), table(i, 3)};
            require(a >= 0 && a < slots && b >= 0 && b < slots && is_result(low) && is_result(high) && low != high,
                    "bad program");
        }
        return program;
    }

    Input in_;
    Output out_;
    Frame frame_;
    bool steps_taken_ = false;
};

Planes planes_of(const Stack& stack, int threads, bool on_main_thread) {
    require(stack.size(), "empty array");
    return {stack.data(), i64(stack.shape(0)), i64(stack.shape(1)), i64(stack.shape(2)),
            threads_of(threads, on_main_thread)};
}

std::vector<const char*> supported_levels() {
    std::vector<const char*> levels{"baseline"};
#if defined(__x86_64__)
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2")))
        return levels;
    levels.push_back("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        levels.push_back("avx512");
#endif
    return levels;
}

}  // namespace
}  // namespace gpufilt

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(GPUFILT_MODULE, module) {
    using namespace gpufilt;
    using namespace nb::literals;
    module.attr("OVERFLOW") = FE_OVERFLOW;
    module.attr("UNDERFLOW") = FE_UNDERFLOW;
    module.attr("VECTOR_BYTES") = kVectorBytes;
    module.def("supported_levels", supported_levels);
    module.def("has_compiled_median", has_compiled_median);
    module.def("hysteresis", [](Stack stack, int threads, bool on_main_thread) {
        const Planes planes = planes_of(stack, threads, on_main_thread);
        without_gil([&] { hysteresis(planes); });
    });
    module.def("thin", [](Stack stack, Flat<u8> removable, i64 max_iterations, int threads, bool on_main_thread) {
        require(removable.size() == 256, "the table needs 256 entries");
        const Planes planes = planes_of(stack, threads, on_main_thread);
        without_gil([&] { thin(planes, removable.data(), max_iterations); });
    });
    nb::class_<Task>(module, "Task")
        .def(nb::init<Input, Output, const Integers&, const Integers&, const Integers&, i64, int, double, u64, int,
                      bool>())
        .def("separable", &Task::separable)
        .def("dense", &Task::dense)
        .def("box_mean", &Task::box_mean)
        .def("box_extreme", &Task::box_extreme)
        .def("run_extreme", &Task::run_extreme)
        .def("compiled_median", &Task::compiled_median)
        .def("network_rank", &Task::network_rank)
        .def("histogram_rank", &Task::histogram_rank, "rank"_a.none(), "scale"_a)
        .def("ordinal_rank", &Task::ordinal_rank, "footprint"_a, "rank_for_count"_a.none(), "omit_nan"_a, "scale"_a)
        .def("direct_pixel_rank", &Task::direct_pixel_rank)
        .def("ridges", &Task::ridges);
}
