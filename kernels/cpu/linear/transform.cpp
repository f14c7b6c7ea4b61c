#include "linear/transform.hpp"

#include <cmath>

namespace gpufilt {
namespace {

// Swaps the off-diagonal blocks of `Size` lanes between two rows of a square.
template <class T, int Size, int... I>
ALWAYS_INLINE void swap_blocks(Vec<T>& a, Vec<T>& b, std::integer_sequence<int, I...>) {
    const Vec<T> low = shuffled<(I & Size ? kLanes<T> + I - Size : I)...>(a, b);
    b = shuffled<(I & Size ? kLanes<T> + I : I + Size)...>(a, b);
    a = low;
}

template <class T, int Size = kLanes<T> / 2> ALWAYS_INLINE void transpose(Vec<T>* rows) {
    unrolled<kLanes<T>>([&](auto i) INLINED {
        if constexpr (!(i & Size))
            swap_blocks<T, Size>(rows[i], rows[i + Size], std::make_integer_sequence<int, kLanes<T>>{});
    });
    if constexpr (Size > 1) transpose<T, Size / 2>(rows);
}

// The frequency that the stages leave at one of `span` places.
i64 frequency_at(i64 place, i64 span) {
    return span <= 4 ? place : place / (span / 4) + 4 * frequency_at(place % (span / 4), span / 4);
}

Complex<double> turned_by(double turns) { return {std::cos(2 * M_PI * turns), -std::sin(2 * M_PI * turns)}; }

}  // namespace

template <class T> Correlator<T>::Correlator(i64 vectors, bool is_lanewise)
    : vectors(vectors), is_lanewise_(is_lanewise), leaf_(__builtin_ctzll(vectors) % 2 ? 32 : 64), twiddles_(vectors),
      of_leaves_(1, 2 * kLanes<T> * vectors / leaf_), of_places_(1, 2 * kLanes<T> * leaf_),
      spectrum_(1, 2 * kLanes<T> * vectors) {
    std::vector<Complex<double>> fine(leaf_);
    for (i64 i = 0; i < leaf_; ++i) fine[i] = turned_by(double(i) / double(vectors));
    for (i64 first = 0; first < vectors; first += leaf_) {
        const Complex<double> coarse = turned_by(double(first) / double(vectors));
        for (i64 i = 0; i < leaf_; ++i) twiddles_[first + i] = {T((coarse * fine[i]).re), T((coarse * fine[i]).im)};
    }
    const auto fill = [&](T* to, i64 place) {
        const Complex<double> step = turned_by(double(frequency_at(place, vectors)) / double(vectors * kLanes<T>));
        Complex<double> twiddle{1, 0};
        for (int lane = 0; lane < kLanes<T>; ++lane, twiddle = twiddle * step)
            to[lane] = T(twiddle.re), to[kLanes<T> + lane] = T(twiddle.im);
    };
    for (i64 i = 0; i < vectors / leaf_; ++i) fill(of_leaves_[0] + 2 * kLanes<T> * i, i * leaf_);
    for (i64 i = 0; i < leaf_; ++i) fill(of_places_[0] + 2 * kLanes<T> * i, i);
}

template <class T> void Correlator<T>::transform_mask() {
    descend<false>(mask(), 0, vectors);
    const T scale = T(1) / T(is_lanewise_ ? vectors : vectors * kLanes<T>);
    for (Value* value = mask(); value < mask() + vectors; ++value) *value = {value->re * scale, -value->im * scale};
}

// Depth first, so that all but the first stages stay in the cache.
template <class T> template <bool AndBack> void Correlator<T>::descend(Value* data, i64 first, i64 count) const {
    Value* const own = data + first;
    if (count > leaf_) {
        stage<false, true>(own, count, count);
        for (int quarter = 0; quarter < 4; ++quarter) descend<AndBack>(data, first + quarter * count / 4, count / 4);
        if (AndBack) stage<true, true>(own, count, count);
        return;
    }
    stages<false>(own, count, count);
    if (!is_lanewise_) turn<false>(own, first / count), stages<false>(own, count, kLanes<T>);
    if (!AndBack) return;
    for (i64 i = 0; i < count; ++i) own[i] = own[i] * mask()[first + i];
    if (!is_lanewise_) stages<true>(own, count, kLanes<T>), turn<true>(own, first / count);
    stages<true>(own, count, count);
}

// Transforms each `span` of `count` vectors.
template <class T> template <bool Inverse> void Correlator<T>::stages(Value* data, i64 count, i64 span) const {
    if (span > 4) {
        if (!Inverse) stage<false, true>(data, count, span);
        stages<Inverse>(data, count, span / 4);
        if (Inverse) stage<true, true>(data, count, span);
    } else if (span == 4) {
        stage<Inverse, false>(data, count, 4);
    } else {
        for (Value* v = data; v < data + count; v += 2) {
            const Value a{v[0].re, v[0].im}, b{v[1].re, v[1].im};
            v[0] = a + b, v[1] = a - b;
        }
    }
}

template <class T> template <bool Inverse, bool Twiddled>
void Correlator<T>::stage(Value* data, i64 count, i64 span) const {
    const i64 q = span / 4, stride = vectors / span;
    for (i64 j = 0; j < q; ++j) {
        Complex<Vec<T>> w[4];
        for (int k = 1; k < 4; ++k) {
            const Complex<T> twiddle = twiddles_[k * j * stride];
            w[k] = {splat(twiddle.re), splat(Inverse ? -twiddle.im : twiddle.im)};
        }
        for (Value* v = data + j; v < data + count; v += span) {
            const auto in = [&](int k) INLINED {
                const Value value{v[k * q].re, v[k * q].im};  // GCC copies a whole struct in halves, through the stack.
                return Inverse && Twiddled ? value * w[k] : value;
            };
            const Value a{v->re, v->im}, b = in(1), c = in(2), d = in(3);
            const Value even_sum = a + c, even_gap = a - c, odd_sum = b + d, odd_gap = b - d;
            const auto out = [&](int k, Value value)
                                 INLINED { v[k * q] = !Inverse && Twiddled ? value * w[k] : value; };
            v[0] = even_sum + odd_sum;
            out(Inverse ? 3 : 1, even_gap.minus_i(odd_gap));
            out(2, even_sum - odd_sum);
            out(Inverse ? 1 : 3, even_gap.plus_i(odd_gap));
        }
    }
}

template <class T> template <bool Back> void Correlator<T>::turn(Value* leaf, i64 index) const {
    const Value of_leaf = reinterpret_cast<const Value*>(of_leaves_[0])[index];
    const Value* const of_places = reinterpret_cast<const Value*>(of_places_[0]);
    for (i64 i = 0; !Back && i < leaf_; ++i) leaf[i] = leaf[i] * (of_leaf * of_places[i]);
    for (Value* square = leaf; square < leaf + leaf_; square += kLanes<T>)
        for (const auto part : {&Value::re, &Value::im}) {
            Vec<T> rows[kLanes<T>];
            unrolled<kLanes<T>>([&](int i) INLINED { rows[i] = square[i].*part; });
            transpose<T>(rows);
            unrolled<kLanes<T>>([&](int i) INLINED { square[i].*part = rows[i]; });
        }
    for (i64 i = 0; Back && i < leaf_; ++i) leaf[i] = leaf[i] * (of_leaf * of_places[i]).conjugate();
}

template class Correlator<float>;
template class Correlator<double>;
template void Correlator<float>::descend<true>(Value*, i64, i64) const;
template void Correlator<double>::descend<true>(Value*, i64, i64) const;

}  // namespace gpufilt
