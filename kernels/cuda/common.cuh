// Shared by every kernel. NVRTC has no standard headers, so nothing here includes one.
//
// The launch code puts these definitions in front:
//   In, Out             unsigned integers as wide as the stored elements
//   IN_KIND, OUT_KIND   how to read their bits
//   Value               what the kernel computes in: float, double, or an unsigned key
//   Index               int, or long long where an offset can pass 2^31
//   OPERATION           what joins two values; NAN_KEY_IS_TOP, where NaN sorts
//
// It also generates the kernel's two ends. `in[i]` gives element i of the operand, and
// `store(out, i, bits)` takes element i of the result. Each is a plain array, or else an object that
// does the pointwise work before or after the kernel:
//   Source, Target                          their types
//   SOURCE_PARAMETERS, TARGET_PARAMETERS    the kernel's parameters for them
//   OPEN_SOURCE, OPEN_TARGET                statements that make `in` and `out` from those

#define DEVICE __device__ __forceinline__

constexpr int THREADS = 256;
constexpr int WARP = 32;
constexpr bool IS_KEY = Value(1) / Value(2) == Value(0);

enum Kind { UNSIGNED, SIGNED, FLOAT, BOOLEAN };
enum Border { REFLECT, MIRROR, NEAREST, WRAP, CONSTANT, SHRINK };
enum Operation { WEIGHTED, MEAN, MINIMUM, MAXIMUM, RANK, PIXEL_RANK };

extern __shared__ double shared_memory[];

template <class T> DEVICE T lesser(T a, T b) { return b < a ? b : a; }
template <class T> DEVICE T greater(T a, T b) { return a < b ? b : a; }
template <class T> DEVICE constexpr T top_bit() { return T(T(1) << (8 * sizeof(T) - 1)); }

// Output i sees inputs i - before to i - before + size - 1.
struct Axis {
    Index length, out_length, size, before;

    // How many of an output's inputs are inside the image.
    DEVICE Index inside(Index output) const {
        return lesser(output - before + size, length) - greater(output - before, Index(0));
    }
};

// Kept out of line: it runs at the borders alone, and its division would bloat every load.
__device__ __noinline__ Index outside_index(Index i, Index length, int border) {
    if (border >= CONSTANT) return -1;
    if (border == NEAREST) return i < 0 ? 0 : length - 1;
    const Index period = border == WRAP ? length : border == REFLECT ? 2 * length : greater(2 * length - 2, Index(1));
    i %= period;
    if (i < 0) i += period;
    return i < length ? i : period - i - (border == REFLECT);
}

// The index that stands in for i, or -1 where the border has no pixel to offer.
DEVICE Index source_index(Index i, Index length, int border) {
    return i >= 0 && i < length ? i : outside_index(i, length, border);
}
