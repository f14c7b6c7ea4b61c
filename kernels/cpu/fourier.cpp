// Large 2-D correlations by overlap-save. Two real tiles travel as one complex tile, and each
// 1-D transform runs down a column of vectors, so that lanes never have to talk to each other.
#include <cmath>

#include "dense.hpp"
#include "kernels.hpp"

namespace gpufilt {
namespace {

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

// Swaps the off-diagonal blocks of `Size` lanes between two rows of a square.
template <class T, int Size, int... I>
ALWAYS_INLINE void swap_blocks(Vec<T>& a, Vec<T>& b, std::integer_sequence<int, I...>) {
    constexpr int lanes = kLanes<T>;
#if defined(__clang__)
    const Vec<T> low = __builtin_shufflevector(a, b, (I & Size ? lanes + I - Size : I)...);
    b = __builtin_shufflevector(a, b, (I & Size ? lanes + I : I + Size)...);
#else
    using Indices = decltype(a < b);
    const Vec<T> low = __builtin_shuffle(a, b, Indices{(I & Size ? lanes + I - Size : I)...});
    b = __builtin_shuffle(a, b, Indices{(I & Size ? lanes + I : I + Size)...});
#endif
    a = low;
}

template <class T, int Size = kLanes<T> / 2> ALWAYS_INLINE void transpose(Vec<T>* rows) {
    unrolled<kLanes<T>>([&](auto i) INLINED {
        if constexpr (!(i & Size))
            swap_blocks<T, Size>(rows[i], rows[i + Size], std::make_integer_sequence<int, kLanes<T>>{});
    });
    if constexpr (Size > 1) transpose<T, Size / 2>(rows);
}

// Transforms a contiguous column of vectors. The spectrum stays in scrambled order, which the
// pointwise product does not mind and the inverse undoes.
template <class T> class ColumnTransform {
public:
    using Value = Complex<Vec<T>>;

    explicit ColumnTransform(i64 side) : side_(side), twiddles_(side) {
        for (i64 i = 0; i < side; ++i) {
            const double angle = -2 * M_PI * double(i) / double(side);
            twiddles_[i] = {T(std::cos(angle)), T(std::sin(angle))};
        }
    }

    void forward(Value* data) const {
        i64 span = side_;
        for (; span > 4; span /= 4) stage<false, true>(data, span);
        innermost<false>(data, span);
    }

    void inverse(Value* data) const {
        const i64 shortest = __builtin_ctzll(side_) % 2 ? 2 : 4;
        innermost<true>(data, shortest);
        for (i64 span = 4 * shortest; span <= side_; span *= 4) stage<true, true>(data, span);
    }

private:
    template <bool Inverse> void innermost(Value* data, i64 span) const {
        if (span == 4) return stage<Inverse, false>(data, 4);
        for (Value* v = data; v < data + side_; v += 2) {
            const Value a = v[0], b = v[1];
            v[0] = a + b, v[1] = a - b;
        }
    }

    template <bool Inverse, bool Twiddled> void stage(Value* data, i64 span) const {
        const i64 q = span / 4, stride = side_ / span;
        for (i64 j = 0; j < q; ++j) {
            Complex<Vec<T>> w[4];
            for (int k = 1; k < 4; ++k) {
                const Complex<T> twiddle = twiddles_[k * j * stride];
                w[k] = {splat(twiddle.re), splat(Inverse ? -twiddle.im : twiddle.im)};
            }
            for (Value* v = data + j; v < data + side_; v += span) {
                const auto in = [&](int k) INLINED { return Inverse && Twiddled ? v[k * q] * w[k] : v[k * q]; };
                const Value a = v[0], b = in(1), c = in(2), d = in(3);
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

    const i64 side_;
    std::vector<Complex<T>> twiddles_;
};

// A complex square, stored as contiguous columns of vectors.
template <class T> class Square {
public:
    using Value = Complex<Vec<T>>;
    static constexpr int lanes = kLanes<T>;

    explicit Square(i64 side)
        : side(side), columns(side / lanes), data_(columns, 2 * side * lanes), turned_(1, 2 * side * lanes) {}

    Value* column(i64 index) const { return reinterpret_cast<Value*>(data_[index]); }
    Value* turned() const { return reinterpret_cast<Value*>(turned_[0]); }

    // Copies `lanes` rows to or from the turned column, where a transform runs along them.
    template <bool Back> void turn(i64 band) const {
        for (i64 c = 0; c < columns; ++c) {
            Value *upright = column(c) + band * lanes, *sideways = turned() + c * lanes;
            for (const auto part : {&Value::re, &Value::im}) {
                Vec<T> block[lanes];
                unrolled<lanes>([&](int i) INLINED { block[i] = (Back ? sideways : upright)[i].*part; });
                transpose<T>(block);
                unrolled<lanes>([&](int i) INLINED { (Back ? upright : sideways)[i].*part = block[i]; });
            }
        }
    }

    const i64 side, columns;

private:
    Rows<T> data_, turned_;
};

template <class T> class FourierFilter {
public:
    using Value = Complex<Vec<T>>;
    static constexpr int lanes = kLanes<T>;

    FourierFilter(const Frame& frame, const double* weights, double offset, i64 side)
        : rows(side - frame.y.size + 1), pixels(side - frame.x.size + 1), frame_(frame), offset_(T(offset)),
          transform_(side), spectrum_(side), direct_(frame, weights, offset) {
        Square<T> mask(side);
        for (i64 y = 0; y < frame.y.size; ++y)
            for (i64 x = 0; x < frame.x.size; ++x)
                mask.column(x / lanes)[y].re[x % lanes] = T(weights[y * frame.x.size + x] / double(side * side));
        for (i64 c = 0; c < mask.columns; ++c) transform_.forward(mask.column(c));
        for (i64 band = 0; band < mask.columns; ++band) {
            mask.template turn<false>(band);
            transform_.forward(mask.turned());
            for (i64 i = 0; i < side; ++i) spectrum_.column(band)[i] = mask.turned()[i].conjugate();
        }
    }

    // A tile is a row of pairs of squares.
    void filter(const Tile& tile) const {
        const i64 side = spectrum_.side, channels = frame_.channels;
        Square<T> square(side);
        Rows<T> image(side, (pixels + side) * channels), plain(1, pixels + side);
        for (i64 x = 0; x < tile.pixels; x += 2 * pixels) {
            const Tile pair{tile.plane, tile.y, tile.rows, tile.x + x, std::min(2 * pixels, tile.pixels - x)};
            if (!read(pair, image)) {
                direct_.filter(pair);
                continue;
            }
            for (i64 c = 0; c < channels; ++c) {
                for (i64 y = 0; y < side; ++y) {
                    const T* row = channels == 1 ? image[y] : plain[0];
                    for (i64 i = 0; channels > 1 && i < pixels + side; ++i) plain[0][i] = image[y][i * channels + c];
                    for (i64 v = 0; v < square.columns; ++v)
                        square.column(v)[y] = {load(row + v * lanes), load(row + pixels + v * lanes)};
                }
                correlate(square);
                for (i64 y = 0; y < pair.rows; ++y) {
                    T* row = channels == 1 ? image[y] : plain[0];
                    for (i64 v = 0; v * lanes < pixels; ++v) store(row + v * lanes, square.column(v)[y].re + offset_);
                    for (i64 v = 0; v * lanes < pixels; ++v)
                        store(row + pixels + v * lanes, square.column(v)[y].im + offset_);
                    for (i64 i = 0; channels > 1 && i < pair.pixels; ++i) image[y][i * channels + c] = row[i];
                }
            }
            const Writer<T> writer(frame_, pair, 128);
            for (i64 y = 0; y < pair.rows; ++y) writer.write(y, image[y]);
        }
    }

    const i64 rows, pixels;

private:
    // False if the tile holds a NaN, an infinity or a value near overflow, which a transform
    // would spread over all of it.
    bool read(const Tile& tile, const Rows<T>& image) const {
        constexpr T limit = kHighest<T> * T(1e-14);
        Reader<T> reader(frame_, tile);
        const i64 used_rows = frame_.y.span(tile.rows), width = (pixels + spectrum_.side) * frame_.channels;
        const bool may_be_wild = is_float(frame_.in_type) || !(std::fabs(frame_.fill) < limit);
        auto tame = Vec<T>{} == Vec<T>{};
        for (i64 y = 0; y < spectrum_.side; ++y) {
            const i64 used = y < used_rows ? reader.length() : 0;
            if (used) reader.read(0, y, image[y]);
            std::fill(image[y] + used, image[y] + round_up(width, lanes), T(0));
            for (i64 x = 0; may_be_wild && x < used; x += lanes)
                tame &= (load(image[y] + x) < limit) & (load(image[y] + x) > -limit);
        }
        return byte_mask(~tame) == 0;
    }

    void correlate(Square<T>& square) const {
        for (i64 c = 0; c < square.columns; ++c) transform_.forward(square.column(c));
        for (i64 band = 0; band < square.columns; ++band) {
            Value* line = square.turned();
            const Value* spectrum = spectrum_.column(band);
            square.template turn<false>(band);
            transform_.forward(line);
            for (i64 i = 0; i < square.side; ++i) line[i] = line[i] * spectrum[i];
            transform_.inverse(line);
            square.template turn<true>(band);
        }
        for (i64 c = 0; c * lanes < pixels; ++c) transform_.inverse(square.column(c));
    }

    const Frame& frame_;
    const T offset_;
    const ColumnTransform<T> transform_;
    Square<T> spectrum_;
    const DenseFilter<T> direct_;
};

}  // namespace

int dense_fourier(const Frame& frame, const double* weights, double offset, bool precise, i64 side) {
    return with_real_type(precise, [&](auto real) {
        constexpr i64 pairs_per_tile = 8;
        const FourierFilter<decltype(real)> filter(frame, weights, offset, side);
        return for_tiles(frame, {2 * pairs_per_tile * filter.pixels, filter.rows, 128, true},
                         [&](const Tile& tile) { filter.filter(tile); });
    });
}

}  // namespace gpufilt
