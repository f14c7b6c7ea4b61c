// What CUDA gives device code, for the host compiler. It is included ahead of a kernel's source,
// and like NVRTC it brings no standard header.
#pragma once

struct uint3 {
    unsigned x, y, z;
};

extern "C" {
uint3 cudasim_thread_index();
uint3 cudasim_block_index();
uint3 cudasim_block_size();
uint3 cudasim_grid_size();
int cudasim_block_barrier(int site, int predicate);
void cudasim_warp_barrier(int site);
}

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define threadIdx cudasim_thread_index()
#define blockIdx cudasim_block_index()
#define blockDim cudasim_block_size()
#define gridDim cudasim_grid_size()
#define __syncthreads() (void)cudasim_block_barrier(__COUNTER__, 0)
#define __syncthreads_or(predicate) cudasim_block_barrier(__COUNTER__, (predicate) != 0)
#define __syncwarp() cudasim_warp_barrier(__COUNTER__)

#ifdef CUDASIM_DYNAMIC_SHARED
#define __shared__
#else
#define __shared__ static __attribute__((section("cudasim_shared")))
#endif

#define __float_as_uint(x) __builtin_bit_cast(unsigned, float(x))
#define __uint_as_float(x) __builtin_bit_cast(float, unsigned(x))
#define __double_as_longlong(x) __builtin_bit_cast(long long, double(x))
#define __longlong_as_double(x) __builtin_bit_cast(double, (long long)(x))
#define rintf __builtin_rintf
#define rint __builtin_rint
#define sqrtf __builtin_sqrtf
#define sqrt __builtin_sqrt
#define hypotf __builtin_hypotf

namespace cudasim {

// A parameter's kind: pointer, float, integer or struct.
template <class T> struct Describe {
    static constexpr int kind = __is_class(T) ? 's' : 'i', pointee = 0, is_constant = 0;
};
template <class T> struct Describe<T*> {
    static constexpr int kind = 'p', pointee = sizeof(T), is_constant = __is_same(T, const T);
};
template <> struct Describe<float> : Describe<int> {
    static constexpr int kind = 'f';
};
template <> struct Describe<double> : Describe<float> {};

template <class F> struct Kernel;
template <class... Parameters> struct Kernel<void(Parameters...)> {
    struct Signature {
        int count = sizeof...(Parameters);
        int each[sizeof...(Parameters) + 1][4] = {{Describe<Parameters>::kind, sizeof(Parameters),
                                                   Describe<Parameters>::pointee,
                                                   Describe<Parameters>::is_constant}...};
    };

    template <int... I> struct Call {
        __attribute__((no_sanitize("thread"))) static void run(void (*kernel)(Parameters...), void** arguments) {
            if constexpr (sizeof...(I) == sizeof...(Parameters)) kernel(*static_cast<Parameters*>(arguments[I])...);
            else Call<I..., sizeof...(I)>::run(kernel, arguments);
        }
    };
};

}  // namespace cudasim
