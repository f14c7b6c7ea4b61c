#include "linear/dense.hpp"

#include "base/kernels.hpp"

namespace gpufilt {
namespace {

// Longer sums are taken in parts, which keeps their rounding error within the stated accuracy.
constexpr i64 kTapsPerSum = 128;

}  // namespace

template <class T> DenseFilter<T>::DenseFilter(const Frame& frame, const double* weights, double offset)
    : frame_(frame), offset_(T(offset)), taps_(weights, frame.window_elements(), true) {
    const i64 height = frame.y.size, width = frame.x.size;
    for (const i64 at : taps_.positions)
        offsets_.push_back({i32(at / (height * width)), i32(at / width % height), i32(at % width)});
    if (taps_.complete && frame.window_planes() == 1 && height >= kRowsAtOnce - 1 && taps_.count() <= 2 * kTapsPerSum)
        for (i64 x = 0; x < width; ++x)
            for (i64 y = 0; y < height; ++y) by_column_.push_back(T(weights[y * width + x]));
}

template <class T> void DenseFilter<T>::filter(const Tile& tile) const {
    if (by_column_.empty()) filter_listed(tile);
    else filter_stacked(tile);
}

template <class T> void DenseFilter<T>::filter_stacked(const Tile& tile) const {
    const i64 depth = frame_.y.size + kRowsAtOnce - 1;
    Ring<T> ring(frame_, tile, depth);
    const Writer<T> writer(frame_, tile, taps_.count(), kRowsAtOnce);
    Rows<T> beyond(1, writer.length);
    std::vector<const void*> rows(depth);
    std::vector<Column<T>> columns;
    for (i64 x = 0; x < frame_.x.size; ++x)
        columns.push_back({rows.data(), x * frame_.channels, &by_column_[x * frame_.y.size], frame_.y.size});
    for (i64 y = 0; y < tile.rows; y += kRowsAtOnce) {
        ring.advance(y, depth);
        std::copy_n(ring.rows(), depth, rows.data());
        T* out[kRowsAtOnce];
        Ahead ahead[kRowsAtOnce];
        for (int r = 0; r < kRowsAtOnce; ++r) {
            out[r] = y + r < tile.rows ? writer.line(y + r) : beyond[0];
            ahead[r] = ring.reader.ahead(y + depth + r);
        }
        stacked_sums<T, T>(columns.data(), frame_.x.size, offset_, out, writer.length, ahead);
        for (i64 row = y; row < std::min(y + kRowsAtOnce, tile.rows); ++row) writer.commit(row);
    }
}

template <class T> void DenseFilter<T>::filter_listed(const Tile& tile) const {
    Ring<T> ring(frame_, tile, frame_.y.size);
    const Writer<T> writer(frame_, tile, 1);
    Rows<T> scratch(1, writer.length);
    const void* rows[kTapsPerSum];
    for (i64 y = 0; y < tile.rows; ++y) {
        ring.advance(y, frame_.y.size);
        T* __restrict out = writer.line(y), * __restrict part = scratch[0];
        for (i64 first = 0; first == 0 || first < taps_.count(); first += kTapsPerSum) {
            const i64 count = std::min(kTapsPerSum, taps_.count() - first);
            for (i64 i = 0; i < count; ++i) rows[i] = ring.at(offsets_[first + i], frame_.channels);
            weighted_sum<T>(rows, taps_.weights.data() + first, count, first ? T(0) : offset_, first ? part : out,
                            writer.length, first ? Ahead{} : ring.reader.ahead(y + frame_.y.size));
            if (first)
                for (i64 x = 0; x < writer.length; ++x) out[x] += part[x];
            checkpoint(count * writer.length);
        }
        writer.commit(y);
    }
}

template class DenseFilter<i16>;
template class DenseFilter<float>;
template class DenseFilter<double>;

int dense(const Frame& frame, const double* weights, double offset, Arithmetic arithmetic) {
    return with_type_of(arithmetic, [&](auto real) {
        const DenseFilter<decltype(real)> filter(frame, weights, offset);
        const i64 pixels = strip_pixels(frame, frame.window_planes() * (frame.y.size + kRowsAtOnce), sizeof real);
        const Tiling tiling{pixels, kRowsAtOnce, frame.window_elements() + 8};
        return for_tiles(frame, tiling, [&](const Tile& tile) { filter.filter(tile); });
    });
}

}  // namespace gpufilt
