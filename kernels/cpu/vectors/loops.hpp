// Loops over the vectors of a row, and scratch rows for them.
#pragma once

#include <memory>

#include "vectors/operations.hpp"

namespace gpufilt {

// Loops along a row overrun one that is shorter than this many vectors.
constexpr int kVectorsAlong = 2;
// The most that any loop handles in one step, and so how far it may run past a short row.
constexpr int kSlackBytes = 8 * kVectorBytes;

// Hides how a number or a pointer was made, so that the compiler keeps it as it is in a register.
template <class T> ALWAYS_INLINE T opaque(T value) {
    asm("" : "+r"(value));
    return value;
}

// Calls body(the unsigned type of 1, 2, 4 or 8 bytes).
template <class F> auto with_word(i64 bytes, F&& body) {
    return bytes == 1 ? body(u8{}) : bytes == 2 ? body(u16{}) : bytes == 4 ? body(u32{}) : body(u64{});
}

template <class Indices> struct Unrolled;
template <int... I> struct Unrolled<std::integer_sequence<int, I...>> {
    // A body that takes an int is left for the compiler to repeat, which builds several times faster.
    template <class F, class = decltype(&F::operator())> ALWAYS_INLINE void operator()(F body) const {
#pragma GCC unroll 64
        for (int i = 0; i < int(sizeof...(I)); ++i) body(i);
    }
    template <class F, class... None> ALWAYS_INLINE void operator()([[maybe_unused]] F body, None...) const {
        (body(std::integral_constant<int, I>{}), ...);
    }
};
// unrolled<N>(body) calls body(0) to body(N - 1).
template <int N> constexpr Unrolled<std::make_integer_sequence<int, N>> unrolled{};

// A table of `make(n)`, for each n from 1 to Count.
template <class F, int... I> constexpr auto table_of(F make, std::integer_sequence<int, I...>) {
    return std::array{make(std::integral_constant<int, I + 1>{})...};
}
template <int Count, class F> constexpr auto table_of(F make) {
    return table_of(make, std::make_integer_sequence<int, Count>{});
}

// Covers [0, n) with whole blocks. The last one overlaps its neighbour, so `body` must be
// repeatable; only a row shorter than one block is overrun.
template <int Block, class F> ALWAYS_INLINE void for_blocks(i64 n, F&& body) {
    const i64 last = std::max<i64>(n - Block, 0);
    for (i64 x = 0;; x = std::min(x + Block, last)) {
        body(x);
        if (x == last) return;
    }
}

// Covers [0, n) with calls of body(count, x), for `Vectors` vectors at a time and then for single
// ones. The last overlaps its neighbour; only a row shorter than one vector is overrun.
template <int Lanes, int Vectors, class F> ALWAYS_INLINE void for_vectors(i64 n, F&& body) {
    // Single vectors cost twice as much, so a long rest is a whole block.
    const i64 most = n < Vectors * Lanes ? 0 : n - Vectors * Lanes / 3;
    i64 x = 0;
    for (; x < most; x += Vectors * Lanes)
        body(std::integral_constant<int, Vectors>{}, std::min(x, n - Vectors * Lanes));
    for (const i64 last = std::max<i64>(n - Lanes, 0); x < n; x += Lanes)
        body(std::integral_constant<int, 1>{}, std::min(x, last));
}

// `for_blocks` of one vector, where all but those at the ends are aligned in `row`.
template <class T, class F> ALWAYS_INLINE void for_aligned_vectors(const T* row, i64 n, F&& body) {
    const i64 last = std::max<i64>(n - kLanes<T>, 0);
    for (i64 x = 0, next = kLanes<T> - std::uintptr_t(row) % kVectorBytes / sizeof(T);; next += kLanes<T>) {
        body(x);
        if (x == last) return;
        x = std::min(next, last);
    }
}

// Calls body(channels), with a constant for grey and RGB. Addresses then need no registers.
template <class F> ALWAYS_INLINE void with_channels(i64 channels, F&& body) {
    if constexpr (!GPUFILT_IS_LEAN) {
        if (channels == 1) return body(std::integral_constant<i64, 1>{});
        if (channels == 3) return body(std::integral_constant<i64, 3>{});
    }
    body(channels);
}

// An input row that will be needed soon. A loop fetches it bit by bit while it computes, since
// the hardware's own prefetching stops while a kernel works in its scratch rows.
struct Ahead {
    static constexpr char nothing = 0;
    std::uintptr_t row = std::uintptr_t(&nothing);
    i64 element_bytes = 0;

    static Ahead of(const char* row, i64 element_bytes) {
        return row ? Ahead{std::uintptr_t(row), element_bytes} : Ahead{};
    }

    // For so many vectors of T, from element x on.
    template <class T, int Vectors> ALWAYS_INLINE void fetch(i64 x) const {
        constexpr int per_line = kCacheLine / sizeof(T);
        unrolled<(Vectors * kVectorBytes + kCacheLine - 1) / kCacheLine>([&](int line) INLINED {
            __builtin_prefetch(reinterpret_cast<const char*>(row + (x + line * per_line) * element_bytes), 0, 2);
        });
    }
};

// It may lie anywhere.
ALWAYS_INLINE void fetch_for_writing(const void* from, i64 bytes) {
    __builtin_prefetch(reinterpret_cast<const char*>(std::uintptr_t(from) + bytes), 1, 2);
}

constexpr i64 divide_up(i64 n, i64 by) { return (n + by - 1) / by; }
// The length of the fewest equal parts of n that are no longer than `most`.
constexpr i64 evened(i64 n, i64 most) { return divide_up(n, divide_up(n, most)); }
constexpr i64 round_up(i64 n, i64 to) { return divide_up(n, to) * to; }

// Zeroed, aligned scratch rows with slack after each. The pitch is an odd number of cache
// lines, so that a column of rows spreads over all the cache's sets.
template <class T> class Rows {
public:
    Rows(i64 rows, i64 length)
        : pitch_((divide_up(length * i64(sizeof(T)) + kSlackBytes, kCacheLine) | 1) * kCacheLine / i64(sizeof(T))) {
        const std::size_t bytes = std::size_t(rows * pitch_) * sizeof(T);
        if (!bytes) return;
        // An aligned allocation takes several times as long.
        memory_.reset(new char[bytes + kCacheLine]);
        data_ = reinterpret_cast<T*>(memory_.get() + (-std::uintptr_t(memory_.get()) % kCacheLine));
        std::memset(static_cast<void*>(data_), 0, bytes);
    }

    bool empty() const { return !data_; }
    T* operator[](i64 row) const { return data_ + row * pitch_; }
    i64 pitch() const { return pitch_; }

private:
    i64 pitch_;
    std::unique_ptr<char[]> memory_;
    T* data_ = nullptr;
};

}  // namespace gpufilt
