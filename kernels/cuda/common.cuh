// Shared by every kernel. NVRTC has no standard headers, so nothing here includes one.
//
// The launch code puts these definitions in front:
//   In, Out             unsigned integers as wide as the stored elements
//   IN_KIND, OUT_KIND   how to read their bits
//   Value               what the kernel computes in: a float, an unsigned key, or signed fixed point
//   Index, Unsigned       int, or long long where an offset can pass 2^31; and its unsigned twin
//   OPERATION           what joins two values; NAN_KEY_IS_TOP, where NaN sorts
//   FILLS               whether the border may have no pixel to offer
//   THREADS             in a block
//   ALIGNED             whether the arrays' rows start where a Pack may
//
// It also generates the kernel's two ends. `in[i]` gives element i of the operand, and
// `out.take(i, bits)` takes element i of the result. Each is a plain array, or else does the
// pointwise work before or after the kernel:
//   Source, Target                          their types
//   SOURCE_PARAMETERS, TARGET_PARAMETERS    the kernel's parameters for them
//   OPEN_SOURCE, OPEN_TARGET                statements that make `in` and `out` from those

#define DEVICE __device__ __forceinline__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")

constexpr int WARP = 32;
constexpr int PACK = 4;
constexpr int IN_FLIGHT = 4;  // Loads that a thread starts before it waits for the first.
constexpr int PACKS_IN_FLIGHT = sizeof(In) == 8 ? IN_FLIGHT / 2 : IN_FLIGHT;  // Wide packs are two loads each.
constexpr bool IS_KEY = Value(-1) > Value(0);
constexpr bool IS_FIXED = !IS_KEY && Value(1) / Value(2) == Value(0);

enum Kind { UNSIGNED, SIGNED, FLOAT, BOOLEAN };
enum Border { REFLECT, MIRROR, NEAREST, WRAP, CONSTANT, SHRINK };
enum Operation { WEIGHTED, MEAN, MINIMUM, MAXIMUM, RANK, PIXEL_RANK };

template <class T> DEVICE constexpr T lesser(T a, T b) { return b < a ? b : a; }
template <class T> DEVICE constexpr T greater(T a, T b) { return a < b ? b : a; }
template <class T> DEVICE constexpr T top_bit() { return T(T(1) << (8 * sizeof(T) - 1)); }

// Neighbouring elements that move in one access.
template <class T, int N = PACK> struct alignas(sizeof(T) * N < 16 ? sizeof(T) * N : 16) Pack {
    T elements[N];

    DEVICE T& operator[](int i) { return elements[i]; }
    DEVICE const T& operator[](int i) const { return elements[i]; }
};

template <int N = PACK, class T> DEVICE Pack<T, N>& pack_at(T* first) { return *reinterpret_cast<Pack<T, N>*>(first); }
template <int N = PACK, class T> DEVICE Pack<T, N> pack_at(const T* first) {
    return *reinterpret_cast<const Pack<T, N>*>(first);
}

extern __shared__ Pack<unsigned> shared_memory[];

struct PlainSource {
    const In* elements;

    DEVICE In operator[](Index at) const { return elements[at]; }
    template <class T = In> DEVICE Pack<T> pack(Index at) const {
#if PAIRED && defined(__CUDA_ARCH__)  // Left to itself, the compiler takes the word apart and joins it again.
        if constexpr (sizeof(T) == 1)
            return __builtin_bit_cast(Pack<T>, __ldg(reinterpret_cast<const unsigned*>(elements + at)));
#endif
        return pack_at(elements + at);
    }
};

struct PlainTarget {
    Out* elements;

    DEVICE void take(Index at, Out bits) const { elements[at] = bits; }
    DEVICE void take(Index at, Pack<Out> bits) const { pack_at(elements + at) = bits; }
};

// Only the first `count` elements need exist. In aligned rows they all do.
template <int N = PACK, class Source> DEVICE Pack<In, N> load(const Source& in, Index at, int count = N) {
    if constexpr (ALIGNED && N == PACK) {
        return in.pack(at);
    } else {
        Pack<In, N> bits;
        UNROLLED for (int e = 0; e < N; ++e) bits[e] = in[at + lesser(e, count - 1)];
        return bits;
    }
}

template <class Target> DEVICE void store(const Target& out, Index at, Pack<Out> bits, int count = PACK) {
    if constexpr (ALIGNED) {
        out.take(at, bits);
    } else {
        UNROLLED for (int e = 0; e < PACK; ++e) if (e < count) out.take(at + e, bits[e]);
    }
}

template <class T> DEVICE T floor_quotient(T a, T b) { return (a < 0 ? a - b + 1 : a) / b; }

// Divides what is not negative by multiplying (Granlund and Montgomery), since a GPU has no divider.
struct Divisor {
    Index value, multiplier, shift;

    DEVICE Index quotient(Index n) const {
        if constexpr (sizeof(Index) == 8) return n / value;
        else return (__umulhi(n, multiplier) + n) >> shift;
    }

    // Gives the remainder, and leaves the quotient in n.
    DEVICE Index peel(Index& n) const {
        const Index whole = n;
        n = quotient(whole);
        return whole - n * value;
    }
};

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
    if (i < -period || i >= period) i %= period;
    if (i < 0) i += period;
    return i < length ? i : period - i - (border == REFLECT);
}

// The index that stands in for i, or -1 where the border has no pixel to offer.
DEVICE Index source_index(Index i, Index length, int border) {
    return Unsigned(i) < Unsigned(length) ? i : outside_index(i, length, border);
}

// What an odd mask subtracts from its values, so that a flat window gives exactly 0.
template <class T> DEVICE T reference_from(T first) { return first - first == 0 ? first : T(0); }
