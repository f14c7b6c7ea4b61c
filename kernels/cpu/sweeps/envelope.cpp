// The lower envelope of parabolas, along one axis after another; the upper one is that of the negated image.
//
// A strip of lines first tries the pixels at each distance in turn, a vector at a time, until none further off
// could win. Where that would take too long it builds each line's envelope (Felzenszwalb and Huttenlocher).
#include <cmath>

#include "base/convert.hpp"
#include "sweeps/sweeps.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr i64 kFurthest = 192, kStripWidth = 32, kScanWidth = 1024, kElementsPerTask = 1 << 16;
template <class T> constexpr T kInfinity = std::numeric_limits<T>::infinity();

// Element i has its neighbours `width` apart, and kFurthest of them are infinite beyond either end.
template <class T> bool try_nearby(const T* values, T* out, i64 length, i64 width, T curvature, T lowest) {
    constexpr int lanes = kLanes<T>, vectors = 4, stride = 4;
    const i64 furthest = std::min(length - 1, kFurthest), count = length * width;
    for (i64 x = 0; x < count; x += vectors * lanes) {
        const T* const own = values + std::max<i64>(std::min(x, count - vectors * lanes), 0);
        Vec<T> best[vectors];
        unrolled<vectors>([&](int v) INLINED { best[v] = load(own + v * lanes); });
        for (i64 step = 1; step < length; step += stride) {
            const Vec<T> worst = greater(greater(best[0], best[1]), greater(best[2], best[3]));
            if (!byte_mask(worst > lowest + curvature * T(step * step))) break;
            if (step > furthest) return false;
            unrolled<stride>([&](int i) INLINED {
                const i64 reach = (step + i) * width;
                const T rise = curvature * T((step + i) * (step + i));
                unrolled<vectors>([&](int v) INLINED {
                    best[v] =
                        lesser(best[v], lesser(load(own - reach + v * lanes), load(own + reach + v * lanes)) + rise);
                });
            });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + (own - values) + v * lanes, best[v]); });
    }
    return true;
}

template <class T> struct Parabola {
    i64 place;
    T height;
};

template <class T>
void build_envelope(const T* values, T* out, i64 length, i64 width, T curvature, Parabola<T>* stack) {
    i64 count = 0;
    T winner = 0;  // A NaN, or else -inf, wins everywhere.
    for (i64 place = 0; place < length; ++place) {
        const T height = values[place * width];
        if (!(std::fabs(height) < kInfinity<T>)) {
            winner += height == kInfinity<T> ? 0 : height;
            continue;
        }
        for (; count > 1; --count) {
            const Parabola<T>&a = stack[count - 2], &b = stack[count - 1];
            const T left = T(b.place - a.place), right = T(place - b.place);
            if ((b.height - a.height) * right < (height - b.height + curvature * right * (left + right)) * left) break;
        }
        stack[count++] = {place, height};
    }
    if (winner != 0 || !count) stack[0] = {0, winner != 0 ? winner : kInfinity<T>}, count = 1;
    const auto at = [&](const Parabola<T>* own, i64 x) {
        return own->height + curvature * T((x - own->place) * (x - own->place));
    };
    const Parabola<T>*current = stack, *const last = stack + count - 1;
    for (i64 x = 0; x < length; ++x) {
        while (current < last && at(current + 1, x) <= at(current, x)) ++current;
        out[x * width] = at(current, x);
    }
}

// An array as (outer, length, inner) around one axis, of which this is one step.
template <class T> struct Step {
    const char* in;
    Type type;
    T* out;
    i64 outer, length, inner;
    T curvature, sign_in, sign_out;
    bool root;

    // Calls make_body() in each task, and then body(first element, width) for each of its strips.
    template <class F> void for_strips(const Threads& threads, i64 width, F&& make_body) const {
        const i64 across = divide_up(inner, width), strips = outer * across;
        const i64 each = std::max(divide_up(kElementsPerTask, length * width), strips / (8 * threads.count));
        parallel_for(threads, divide_up(strips, each), [&](i64 task) {
            auto body = make_body();
            for (i64 i = task * each; i < std::min(strips, (task + 1) * each); ++i) {
                const i64 left = i % across * width;
                body(i / across * length * inner + left, std::min(width, inner - left));
                checkpoint(16 * length * width);
            }
        });
    }

    // For booleans, the distance along a line is counted down it and back.
    void count_distances(i64 first, i64 width) const {
        T runs[kScanWidth];
        std::fill_n(runs, width, kInfinity<T>);
        for (i64 i = 0; i < length; ++i) {
            const char* __restrict const is_set = in + first + i * inner;
            T* __restrict const row = out + first + i * inner;
            for (i64 x = 0; x < width; ++x) row[x] = runs[x] = is_set[x] ? runs[x] + 1 : 0;
        }
        for (i64 i = length; i-- > 0;) {
            T* __restrict const row = out + first + i * inner;
            const T scale = curvature;
            for (i64 x = 0; x < width; ++x) runs[x] = lesser(runs[x] + 1, row[x]), row[x] = scale * (runs[x] * runs[x]);
        }
    }

    void filter_strip(i64 first, i64 width, const Rows<T>& scratch, std::vector<Parabola<T>>& stack) const {
        const i64 count = length * width, margin = (kFurthest + 4) * width;
        const i64 pieces = width == inner ? 1 : length, piece = count / pieces;
        T* __restrict const values = scratch[0] + margin, * __restrict const results = scratch[1];
        std::fill_n(scratch[0], margin, kInfinity<T>),
            std::fill_n(values + count, margin + 4 * kLanes<T>, kInfinity<T>);
        const Loader<T> read = loader_for<T>(type);
        for (i64 i = 0; i < pieces; ++i) {
            __builtin_prefetch(in + (first + std::min(i + 8, pieces - 1) * inner) * size_of(type));
            read(in + (first + i * inner) * size_of(type), values + i * piece, piece, 0);
        }
        if (type == Type::boolean)
            for (i64 x = 0; x < count; ++x) values[x] = values[x] ? kInfinity<T> : 0;
        if (sign_in < 0)
            for (i64 x = 0; x < count; ++x) values[x] = -values[x];
        Vec<T> lowest = splat(kInfinity<T>);
        decltype(lowest < lowest) is_nan{};
        for (i64 x = 0; x < count; x += kLanes<T>)
            lowest = lesser(lowest, load(values + x)), is_nan |= load(values + x) != load(values + x);
        for (int lane = 1; lane < kLanes<T>; ++lane) lowest[0] = lesser(lowest[0], lowest[lane]);
        if (byte_mask(is_nan) || !try_nearby(values, results, length, width, curvature, lowest[0])) {
            stack.resize(length);
            for (i64 x = 0; x < width; ++x)
                build_envelope(values + x, results + x, length, width, curvature, stack.data());
        }
        const T sign = sign_out;
        for (i64 x = 0; (root || sign < 0) && x < count; x += kLanes<T>)
            store(results + x, root ? square_root<T>(load(results + x)) : -load(results + x));
        for (i64 i = 0; i < pieces; ++i) std::memcpy(out + first + i * inner, results + i * piece, piece * sizeof(T));
    }
};

template <class T> void filter(const Envelope& given, const Threads& threads) {
    const T sign = given.maximum ? -1 : 1;
    for (std::size_t index = 0; index < given.axes.size(); ++index) {
        const bool is_first = !index, is_last = index + 1 == given.axes.size();
        Step<T> step{is_first ? given.in : given.out,
                     is_first ? given.in_type : given.out_type,
                     reinterpret_cast<T*>(given.out),
                     1,
                     1,
                     1,
                     T(given.curvatures[index]),
                     is_first ? sign : 1,
                     is_last ? sign : 1,
                     is_last && given.root};
        for (i64 axis = 0; axis < i64(given.shape.size()); ++axis)
            (axis < given.axes[index]   ? step.outer
             : axis > given.axes[index] ? step.inner
                                        : step.length) *= given.shape[axis];
        // Float32 counts exactly only so far.
        if (step.type == Type::boolean && !is_last && !given.maximum && step.inner >= kLanes<T> &&
            step.length < 1 << 24) {
            const i64 width =
                evened(step.inner, std::clamp<i64>(step.outer * step.inner / threads.count, 64, kScanWidth));
            step.for_strips(threads, width,
                            [&] { return [&](i64 first, i64 own) { step.count_distances(first, own); }; });
            continue;
        }
        const i64 width = std::min(step.inner, kStripWidth);
        step.for_strips(threads, width, [&] {
            auto scratch = std::make_shared<Rows<T>>(2, (step.length + 2 * (kFurthest + 4)) * width);
            return [&step, scratch, stack = std::vector<Parabola<T>>()](i64 first, i64 own) mutable {
                step.filter_strip(first, own, *scratch, stack);
            };
        });
    }
}

}  // namespace

void envelope(const Envelope& given, const Threads& threads) {
    with_real_type(given.out_type == Type::f64, [&](auto real) { filter<decltype(real)>(given, threads); });
}

}  // namespace gpufilt
