// Circular correlation of a long complex sequence, by a vectorised FFT.
//
// The sequence is a column of vectors. It is transformed down that column, where lanes never have to talk to
// each other, and then along each vector, for which squares of vectors are transposed (the four-step method).
// The spectrum stays in scrambled order, which the product does not mind and the inverse undoes.
#pragma once

#include <vector>

#include "vectors/loops.hpp"

namespace gpufilt {

template <class V> struct Complex {
    V re, im;
    ALWAYS_INLINE Complex operator+(Complex other) const { return {re + other.re, im + other.im}; }
    ALWAYS_INLINE Complex operator-(Complex other) const { return {re - other.re, im - other.im}; }
    template <class W> ALWAYS_INLINE Complex operator*(Complex<W> w) const {
        return {re * w.re - im * w.im, re * w.im + im * w.re};
    }
    ALWAYS_INLINE Complex conjugate() const { return {re, -im}; }
    ALWAYS_INLINE Complex plus_i(Complex other) const { return {re - other.im, im + other.re}; }
    ALWAYS_INLINE Complex minus_i(Complex other) const { return {re + other.im, im - other.re}; }
};

template <class T> class Correlator {
public:
    using Value = Complex<Vec<T>>;

    // If `is_lanewise`, each lane is a sequence of its own. `vectors` is a power of two, from 64 on.
    Correlator(i64 vectors, bool is_lanewise);

    // Fill `mask()` with real weights, and then call `transform_mask`.
    Value* mask() const { return reinterpret_cast<Value*>(spectrum_[0]); }
    void transform_mask();
    void correlate(Value* data) const { descend<true>(data, 0, vectors); }

    const i64 vectors;

private:
    template <bool AndBack> void descend(Value* data, i64 first, i64 count) const;
    template <bool Inverse> void stages(Value* data, i64 count, i64 span) const;
    template <bool Inverse, bool Twiddled> void stage(Value* data, i64 count, i64 span) const;
    template <bool Back> void turn(Value* leaf, i64 index) const;

    const bool is_lanewise_;
    const i64 leaf_;  // So many vectors go through all of their remaining steps at once.
    std::vector<Complex<T>> twiddles_;
    // Between the two directions, a vector's twiddles are those of its leaf times those of its place there.
    Rows<T> of_leaves_, of_places_, spectrum_;
};

}  // namespace gpufilt
