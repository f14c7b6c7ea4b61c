#include "linear/dense.hpp"

#include "base/kernels.hpp"
#include "linear/taps.hpp"
#include "rows/patches.hpp"

namespace gpufilt {
namespace {

// Longer sums are taken in parts, which keeps their rounding error within the stated accuracy.
constexpr i64 kTapsPerSum = 128;

static_assert(kPatchRows == kRowsAtOnce);

template <class T> struct DenseMask {
    DenseMask(const Frame& frame, const double* weights, double offset)
        : offset(T(offset)), taps(weights, frame.window_elements(), true) {
        const i64 height = frame.y.size, width = frame.x.size;
        for (const i64 at : taps.positions)
            places.push_back({i32(at / (height * width)), i32(at / width % height), i32(at % width)});
        if (!taps.complete || frame.window_planes() > 1 || height < kRowsAtOnce - 1 || taps.count() > 2 * kTapsPerSum)
            return;
        for (i64 x = 0; x < width; ++x)
            for (i64 y = 0; y < height; ++y) by_column.push_back(T(weights[y * width + x]));
    }

    // One row of results. `row_at(place)` is the row that a tap multiplies, and `part` is for scratch.
    template <class F> void sum(F row_at, T* __restrict out, T* __restrict part, i64 length, Ahead ahead) const {
        const void* rows[kTapsPerSum];
        for (i64 first = 0; first == 0 || first < taps.count(); first += kTapsPerSum) {
            const i64 count = std::min(kTapsPerSum, taps.count() - first);
            for (i64 i = 0; i < count; ++i) rows[i] = row_at(places[first + i]);
            if (first == 0) {
                weighted_sum<T>(rows, taps.weights.data(), count, offset, out, length, ahead);
                continue;
            }
            weighted_sum<T>(rows, taps.weights.data() + first, count, T(0), part, length, Ahead{});
            for (i64 x = 0; x < length; ++x) out[x] += part[x];
            checkpoint(count * length);
        }
    }

    const T offset;
    const Taps<T> taps;
    std::vector<Offset> places;
    std::vector<T> by_column;  // Empty where rows cannot be stacked.
};

// A few taps anywhere in the window, with their pointers and weights in registers.
template <int Count, class T> void sum_few(const Patch<T>& patch, const DenseMask<T>& mask, i64 channels) {
    Vec<T> weights[Count];
    unrolled<Count>([&](int i) INLINED { weights[i] = splat(mask.taps.weights[i]); });
    const Offset* const places = mask.places.data();
    const Vec<T> offset = splat(mask.offset);
    for (int row = 0; row < kPatchRows; ++row) {
        const T* taps[Count];
        unrolled<Count>([&](int i) INLINED { taps[i] = patch.rows[row + places[i].y] + places[i].x * channels; });
        T* const out = patch.out[row];
        const auto sum_at = [&](i64 x) INLINED {
            Vec<T> sum = offset;
            unrolled<Count>([&](int i) INLINED { sum += weights[i] * load(taps[i] + x); });
            store(out + x, sum);
        };
        if (!patch.ahead) {
            for_aligned_vectors(out, patch.length, sum_at);
            continue;
        }
        for_aligned_vectors(out, patch.length, [&, ahead = patch.ahead[row]](i64 x) INLINED {
            ahead.template fetch<T, 1>(x);
            sum_at(x);
        });
    }
}

// A whole mask takes several rows of results at once, so that each load feeds them all.
template <class T> class PlanarFilter : public PatchFilter<T> {
public:
    PlanarFilter(const Frame& frame, const Tile& tile, const DenseMask<T>& mask)
        : PatchFilter<T>(frame, tile, mask.taps.count()), mask_(mask),
          part_(mask.taps.count() > kTapsPerSum ? 1 : 0, tile.pixels * frame.channels) {
        for (i64 x = 0; x < frame.x.size && !mask.by_column.empty(); ++x)
            columns_.push_back({nullptr, x * frame.channels, &mask.by_column[x * frame.y.size], frame.y.size});
    }

private:
    void filter(typename PatchFilter<T>::Patches patches) override {
        const i64 channels = this->frame_.channels;
        for (const Patch<T>& patch : patches) {
            if (!columns_.empty()) {
                for (Column<T>& column : columns_) column.rows = reinterpret_cast<const void* const*>(patch.rows);
                stacked_sums<T, T>(columns_.data(), i64(columns_.size()), mask_.offset, patch.out, patch.length,
                                   patch.ahead);
                continue;
            }
            static constexpr auto few = table_of<sizeof(T) == 8 ? 5 : 9>([](auto count) { return sum_few<count, T>; });
            if (u64(mask_.taps.count() - 1) < few.size()) {
                few[mask_.taps.count() - 1](patch, mask_, channels);
                continue;
            }
            for (int row = 0; row < kPatchRows; ++row) {
                const auto row_at = [&](Offset place) { return patch.rows[row + place.y] + place.x * channels; };
                mask_.sum(row_at, patch.out[row], part_[0], patch.length, patch.ahead ? patch.ahead[row] : Ahead{});
            }
        }
    }

    const DenseMask<T>& mask_;
    Rows<T> part_;
    std::vector<Column<T>> columns_;
};

// For windows of several planes, and for tiles too low to fill a patch.
template <class T> class RowByRowFilter : public BandFilter {
public:
    RowByRowFilter(const Frame& frame, const Tile& tile, const DenseMask<T>& mask)
        : frame_(frame), mask_(mask), ring_(frame, tile, frame.y.size), writer_(frame, tile, mask.taps.count()),
          part_(1, writer_.length) {}

    bool filter_band(i64 first, i64 stop) override {
        const auto row_at = [&](Offset place) { return ring_.at(place, frame_.channels); };
        for (i64 y = first; y < stop; ++y) {
            ring_.advance(y, frame_.y.size);
            mask_.sum(row_at, writer_.line(y), part_[0], writer_.length, ring_.reader.ahead(y + frame_.y.size));
            writer_.commit(y);
        }
        return true;
    }

private:
    const Frame& frame_;
    const DenseMask<T>& mask_;
    Ring<T> ring_;
    const Writer<T> writer_;
    Rows<T> part_;
};

}  // namespace

template <class T> Method dense_in(const Frame& frame, const double* weights, double offset) {
    const i64 pixels = strip_pixels(frame, frame.window_planes() * (frame.y.size + kBandRows), sizeof(T));
    const Tiling tiling{pixels, kBandRows, frame.window_elements() + 8};
    const DenseMask<T> mask(frame, weights, offset);
    const bool is_one_row = frame.y.out_length < kPatchRows && mask.by_column.empty();
    if (frame.window_planes() > 1 || is_one_row)
        return at_risk<T>(method_of<RowByRowFilter<T>>(frame, tiling, mask), Risk::sums);
    return at_risk<T>(method_of<PlanarFilter<T>>(frame, tiling, mask), Risk::sums);
}

template Method dense_in<float>(const Frame&, const double*, double);
template Method dense_in<double>(const Frame&, const double*, double);

Method dense(const Frame& frame, const double* weights, double offset, Arithmetic arithmetic) {
    return with_type_of(arithmetic, [&](auto real) { return dense_in<decltype(real)>(frame, weights, offset); });
}

}  // namespace gpufilt
