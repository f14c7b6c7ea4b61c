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
int atomicAdd(int* shared, int value);
int cudasim_shuffle_up(int site, int value, int distance);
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
#define __shfl_up_sync(lanes, value, distance) cudasim_shuffle_up(__COUNTER__, value, distance)

#ifdef CUDASIM_DYNAMIC_SHARED
#define __shared__
#else
#define __shared__ static __attribute__((section("cudasim_shared")))
#endif

#define __float_as_uint(x) __builtin_bit_cast(unsigned, float(x))
#define __uint_as_float(x) __builtin_bit_cast(float, unsigned(x))
#define __double_as_longlong(x) __builtin_bit_cast(long long, double(x))
#define __longlong_as_double(x) __builtin_bit_cast(double, (long long)(x))
#define __fadd_rn(a, b) (float(a) + float(b))
#define __fsub_rn(a, b) (float(a) - float(b))
#define __fmul_rn(a, b) (float(a) * float(b))
#define __dadd_rn(a, b) (double(a) + double(b))
#define __dsub_rn(a, b) (double(a) - double(b))
#define __dmul_rn(a, b) (double(a) * double(b))
#define __umulhi(a, b) unsigned((unsigned long long)unsigned(a) * unsigned(b) >> 32)
#define __popc(x) __builtin_popcount(x)
#define __clz(x) __builtin_clz(x)

// For global memory, which one thread has to itself at any time.
inline void atomicAdd(unsigned long long* total, unsigned long long value) { *total += value; }

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned choices) {
    unsigned result = 0;
    for (int i = 0; i < 4; ++i)
        result |= (((unsigned long long)high << 32 | low) >> 8 * (choices >> 4 * i & 7) & 255) << 8 * i;
    return result;
}
inline int __float2int_rn(float x) {
    return x != x ? 0 : x >= 0x1p31f ? ~0u >> 1 : x > -0x1p31f ? int(__builtin_rintf(x)) : 1u << 31;
}
inline unsigned __float2uint_rn(float x) { return x >= 0x1p32f ? ~0u : x > 0 ? unsigned(__builtin_rintf(x)) : 0; }

// The maths library, with its overloads.
#define CUDASIM_MATHS(name)                                                                  \
    template <class... T> inline float name##f(T... x) { return __builtin_##name##f(x...); } \
    template <class T, class... U> inline T name(T x, U... y) {                              \
        if constexpr (sizeof(T) == 4) return __builtin_##name##f(x, y...);                   \
        else return __builtin_##name(x, y...);                                               \
    }
CUDASIM_MATHS(rint)
CUDASIM_MATHS(floor)
CUDASIM_MATHS(ceil)
CUDASIM_MATHS(trunc)
CUDASIM_MATHS(fabs)
CUDASIM_MATHS(copysign)
CUDASIM_MATHS(fmod)
CUDASIM_MATHS(sqrt)
CUDASIM_MATHS(hypot)
CUDASIM_MATHS(pow)
CUDASIM_MATHS(exp)
CUDASIM_MATHS(expm1)
CUDASIM_MATHS(log)
CUDASIM_MATHS(log1p)
CUDASIM_MATHS(log2)
CUDASIM_MATHS(log10)
CUDASIM_MATHS(sin)
CUDASIM_MATHS(cos)
CUDASIM_MATHS(tan)
CUDASIM_MATHS(asin)
CUDASIM_MATHS(acos)
CUDASIM_MATHS(atan)
CUDASIM_MATHS(atan2)
CUDASIM_MATHS(sinh)
CUDASIM_MATHS(cosh)
CUDASIM_MATHS(tanh)
CUDASIM_MATHS(asinh)
CUDASIM_MATHS(acosh)
CUDASIM_MATHS(atanh)

namespace cudasim {

// A parameter's kind: pointer, float, integer or struct.
template <class T> struct Describe {
    static constexpr int kind = __is_class(T) ? 's' : 'i', pointee = 0, is_constant = 0;
};
template <class T> struct Describe<T*> {
    static constexpr int kind = 'p', pointee = sizeof(T), is_constant = __is_same(T, const T);
};
template <> struct Describe<float> : Describe<int> { static constexpr int kind = 'f'; };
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
