// The Python face of the kernels. It checks what memory safety rests on; the package has already
// checked the meaning.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "linear/fourier_block.hpp"
#include "linear/weights.hpp"
#include "passes/stencils.hpp"
#include "python/python.hpp"
#include "sweeps/sweeps.hpp"
#include "video/chroma.hpp"

namespace gpufilt {
namespace {

template <class T> using Flat = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Table = nb::ndarray<const i32, nb::shape<-1, 4>, nb::c_contig, nb::device::cpu>;
using Stack = nb::ndarray<u8, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Bytes = nb::ndarray<u8, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

template <class T> std::vector<T> copied(const Flat<T>& values) {
    return {values.data(), values.data() + values.size()};
}

template <class Row> std::vector<Row> rows_of(const Table& table) {
    std::vector<Row> rows(table.shape(0));
    if (!rows.empty()) std::memcpy(rows.data(), table.data(), table.nbytes());
    return rows;
}

// None is the mask of one tap.
Weights mask_from(nb::handle array, double scale) {
    if (array.is_none()) return {scale};
    const Buffer mask(array, false);
    require(mask && mask->ndim == 1 && std::string(mask->format) == "d", "a mask must be a line of doubles");
    Weights weights(mask->shape[0]);
    for (std::size_t tap = 0; tap < weights.size(); ++tap) {
        std::memcpy(&weights[tap], static_cast<const char*>(mask->buf) + i64(tap) * mask->strides[0], sizeof(double));
        weights[tap] *= scale;
    }
    return weights;
}

// Each term is the masks down and across, and a scale.
std::vector<Term> terms_of(const nb::tuple& given) {
    std::vector<Term> terms;
    for (const nb::handle term : given) {
        const auto [down, across, scale] = items_of<3>(term);
        terms.push_back({mask_from(down, 1), mask_from(across, nb::cast<double>(scale))});
    }
    return terms;
}

void bind_stencil(nb::module_& module) {
    using Self = StencilBuilder;
    using namespace nb::literals;
    nb::class_<Self>(module, "Stencil")
        .def("__init__",
             [](Self* self, Shape sizes, Shape befores, Shape leads, Shape steps, i64 rows, i64 columns, i64 channels,
                int in_type, int out_type, int border, double fill, u64 fill_bits) {
                 new (self) Self({sizes,
                                  befores,
                                  leads,
                                  steps,
                                  rows,
                                  columns,
                                  type_from(in_type),
                                  type_from(out_type),
                                  border_from(border),
                                  fill,
                                  fill_bits,
                                  channels,
                                  {},
                                  {},
                                  {}});
             })
        .def_ro("method", &Self::method)
        .def_prop_ro("can_stream", [](const Self& self) { return bool(self.choice); })
        // These two give a new stencil, so that a recipe can keep the one without a kernel.
        .def("copy", [](const Self& self) { return self; })
        .def("weighted_sum",
             [](Self self, nb::tuple terms, bool magnitude, bool skip_zeros, double keep, double offset, int real,
                double most_fixed_error) {
                 self.weighted_sum({terms_of(terms), magnitude, skip_zeros, keep, offset}, arithmetic_from(real),
                                   most_fixed_error);
                 return self;
             })
        .def("dense",
             [](Self& self, Flat<double> weights, double offset, int arithmetic, Shape block) {
                 require(block.empty() || block.size() == 4, "bad block");
                 self.dense(copied(weights), offset, arithmetic_from(arithmetic),
                            block.empty() ? std::nullopt
                                          : std::optional(FourierBlock{block[0], block[1], block[2], block[3]}));
             })
        .def("smooth_blocks",
             [](Self& self, i64 block, i64 nodes, Flat<double> moments, Flat<double> middle, Flat<double> outputs,
                double offset, bool is_average, bool is_odd, bool precise) {
                 self.smooth_blocks(
                     {block, nodes, copied(moments), copied(middle), copied(outputs), offset, is_average, is_odd},
                     precise);
             })
        .def("box_mean", &Self::box_mean)
        .def("box_variance", &Self::box_variance)
        .def("box_extreme", &Self::box_extreme)
        .def("extreme_pixels", [](Self& self, Table runs, bool maximum,
                                  bool omit_nan) { self.extreme_pixels(rows_of<Run>(runs), maximum, omit_nan); })
        .def("run_extreme", [](Self& self, Table runs, bool maximum,
                               bool omit_nan) { self.run_extreme(rows_of<Run>(runs), maximum, omit_nan); })
        .def("non_flat", [](Self& self, Flat<u8> footprint, Flat<double> heights,
                            bool maximum) { self.non_flat(copied(footprint), copied(heights), maximum); })
        .def("bilateral",
             [](Self& self, Flat<double> exponents, double sigma, i64 colors, i64 guides, bool weighted, bool precise) {
                 self.bilateral({copied(exponents), sigma, colors, guides, weighted}, precise);
             })
        .def("compiled_rank",
             [](Self& self, Flat<i32> ranks, bool omit_nan) { self.compiled_rank(copied(ranks), omit_nan); })
        .def("pivot_rank", [](Self& self, Flat<u8> footprint, Flat<i32> ranks,
                              bool omit_nan) { self.pivot_rank(copied(footprint), copied(ranks), omit_nan); })
        .def("bisected_rank",
             [](Self& self, Flat<u8> footprint, i64 rank) { self.bisected_rank(copied(footprint), rank); })
        .def("network_rank",
             [](Self& self, Flat<u8> footprint, bool shared, i64 sort_scratch, Table sort, i64 select_scratch,
                Table select, bool omit_nan) {
                 using Exchange = std::array<i32, 4>;
                 self.network_rank(copied(footprint), shared, {sort_scratch, rows_of<Exchange>(sort)},
                                   {select_scratch, rows_of<Exchange>(select)}, omit_nan);
             })
        .def("histogram_rank", &Self::histogram_rank, "rank"_a.none(), "scale"_a)
        .def(
            "ordinal_rank",
            [](Self& self, Flat<u8> footprint, std::optional<Flat<i32>> ranks, bool omit_nan, double scale) {
                self.ordinal_rank(copied(footprint), ranks ? std::optional(copied(*ranks)) : std::nullopt, omit_nan,
                                  scale);
            },
            "footprint"_a, "rank_for_count"_a.none(), "omit_nan"_a, "scale"_a)
        .def("direct_pixel_rank",
             [](Self& self, Flat<u8> footprint, double scale) { self.direct_pixel_rank(copied(footprint), scale); })
        .def("ridges", [](Self& self, nb::tuple terms, bool precise, double low, double high, bool euclidean) {
            self.ridges({terms_of(terms), false, true}, precise, low, high, euclidean);
        });
}

Planes planes_of(const Stack& stack, int threads, bool on_main_thread) {
    require(stack.size(), "empty array");
    return {stack.data(), i64(stack.shape(0)), i64(stack.shape(1)), i64(stack.shape(2)),
            threads_of(threads, on_main_thread)};
}

// An array that is given as its bytes.
template <class Array> char* elements_of(const Array& bytes, Type type, double count) {
    const i64 size = size_of(type);
    require(count > 0 && double(bytes.size()) == count * size && std::uintptr_t(bytes.data()) % size == 0,
            "the array does not fit");
    return reinterpret_cast<char*>(const_cast<u8*>(bytes.data()));
}

void bind_sweeps(nb::module_& module) {
    module.def("envelope",
               [](Flat<u8> in, int in_code, Bytes out, int out_code, std::vector<i64> shape, std::vector<i64> axes,
                  std::vector<double> curvatures, bool maximum, bool root, int threads, bool on_main_thread) {
                   const Type in_type = type_from(in_code), out_type = type_from(out_code);
                   double count = 1;
                   for (const i64 length : shape) require(length > 0, "empty array"), count *= double(length);
                   for (const i64 axis : axes) require(u64(axis) < shape.size(), "bad axis");
                   require(!axes.empty() && axes.size() == curvatures.size() && out_type >= Type::f32, "bad envelope");
                   const Envelope given{elements_of(in, in_type, count),
                                        elements_of(out, out_type, count),
                                        in_type,
                                        out_type,
                                        shape,
                                        axes,
                                        curvatures,
                                        maximum,
                                        root};
                   const Threads team = threads_of(threads, on_main_thread);
                   without_gil([&] { envelope(given, team); });
               });
    module.def("reconstruct", [](Flat<u8> marker, Flat<u8> bound, Bytes out, int code, i64 count, Flat<i64> offsets,
                                 bool maximum, int threads, bool on_main_thread) {
        const Type type = type_from(code);
        require(type != Type::f16 && count > 0, "bad reconstruction");
        const i64 length = i64(out.size()) / size_of(type) / count;
        for (const i64 offset : copied(offsets)) require(offset > -length && offset < length, "bad offset");
        const auto of = [&](const auto& bytes) { return elements_of(bytes, type, double(count * length)); };
        const Reconstruction given{of(marker), of(bound), of(out), type, count, length, copied(offsets), maximum};
        const Threads team = threads_of(threads, on_main_thread);
        without_gil([&] { reconstruct(given, team); });
    });
}

template <class T> void bind_chroma(nb::module_& module) {
    using Samples = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;
    const auto convert = [](Samples rgb, Samples luma, Samples blue, Samples red, i64 down, i64 across,
                            Flat<float> matrix, float top, bool makes_rgb) {
        const auto plane = [](const Samples& array, i64 rows, i64 length) {
            require(i64(array.shape(0)) == rows && i64(array.shape(1)) == length, "the planes do not fit");
            require(length == 1 || array.stride(1) == 1, "the rows must be packed");
            return PlaneOf<T>{array.data(), array.stride(0)};
        };
        const i64 height = luma.shape(0), width = luma.shape(1);
        require((down == 1 || down == 2) && (across == 1 || across == 2) && matrix.size() == 12, "bad conversion");
        require(makes_rgb || !(height % down || width % across), "the chroma does not divide the frame");
        const i64 rows = divide_up(height, down), count = divide_up(width, across);
        VideoFrame<T> frame{plane(rgb, height, 3 * width),
                            {plane(luma, height, width), plane(blue, rows, count), plane(red, rows, count)},
                            height,
                            width,
                            down,
                            across,
                            {},
                            top};
        std::memcpy(frame.matrix, matrix.data(), sizeof frame.matrix);
        without_gil([&] { makes_rgb ? to_rgb(frame) : from_rgb(frame); });
    };
    module.def(sizeof(T) == 1 ? "convert_video_bytes" : "convert_video_words", convert, nb::arg().noconvert(),
               nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg(),
               nb::arg(), nb::arg());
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
    nb::set_leak_warnings(false);  // Cached procedures live until Python exits.
    module.attr("VECTOR_BYTES") = kVectorBytes;
    module.def("supported_levels", supported_levels);
    module.def("has_extreme_pixels", [](int type, i64 height, i64 width, i64 channels) {
        return has_extreme_pixels(type_from(type), height, width, channels);
    });
    module.def("fits_int16", [](Flat<double> weights, double offset, double fill) {
        return fits_int16(copied(weights), offset, fill);
    });
    module.def("has_compiled_network", has_compiled_network);
    module.def("fourier_block", [](i64 taps, Shape window, Shape outputs, i64 channels) -> nb::tuple {
        require(window.size() >= 2 && outputs.size() == window.size(), "dimensions differ");
        const std::optional<FourierBlock> block = fourier_block(taps, window, outputs, channels);
        return block ? nb::make_tuple(block->planes, block->rows, block->pixels, block->points) : nb::tuple();
    });
    module.def("has_pivot_rank", [](nb::ndarray<const u8, nb::ndim<3>, nb::c_contig, nb::device::cpu> footprint) {
        return has_pivot_rank(footprint.shape(0), footprint.shape(1), footprint.shape(2), footprint.data());
    });
    module.def("hysteresis", [](Stack stack, int threads, bool on_main_thread) {
        const Planes planes = planes_of(stack, threads, on_main_thread);
        without_gil([&] { hysteresis(planes); });
    });
    module.def("thin", [](Stack stack, Flat<u8> removable, i64 max_iterations, int threads, bool on_main_thread) {
        require(removable.size() == 256, "the table needs 256 entries");
        const Planes planes = planes_of(stack, threads, on_main_thread);
        without_gil([&] { thin(planes, removable.data(), max_iterations); });
    });
    bind_stencil(module);
    bind_passes(module);
    bind_tiling(module);
    bind_replay(module);
    bind_sweeps(module);
    bind_chroma<u8>(module);
    bind_chroma<u16>(module);
    bind_shortcuts(module);
}
