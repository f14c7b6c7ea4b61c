#include "boxes/box_down.hpp"

#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr i64 kMostListedBlocks = 7;

i64 band_height(i64 size) { return size > 8 ? 8 : size > 4 ? 4 : kTallestBand; }
i64 blocks_for(i64 size) { return std::max<i64>((size - 1) / kTallestBand - 1, 0); }

template <class Op, class Stored, class T, int Height, bool KeepsBlock = Height == kTallestBand>
void reduce_band(const typename Reduction<T>::Band& given, T* const* to, i64 length) {
    // Each pointer serves several vectors, where there are registers for them.
    constexpr int count = kRegisters > 16 || Height < 8 ? 2 : 1;
    const auto band = given;
    for_blocks<count * kLanes<T>>(length, [&](i64 x) INLINED {
        Vec<T> suffixes[Height][count], shared[count], block[count];
        const auto each = [&](const void* row, auto stored, auto&& body) INLINED {
            const auto* const from = static_cast<const decltype(stored)*>(row) + x;
            unrolled<count>([&](int v) INLINED { body(v, load_as<T, decltype(stored)>(from, v * kLanes<T>)); });
        };
        const auto share = [&](int v, Vec<T> value) INLINED { shared[v] = Op::apply(shared[v], value); };
        each(band.entering[0], Stored{}, [&](int v, Vec<T> value) INLINED { shared[v] = block[v] = value; });
        for (i64 i = 0; i < band.shared_rows; ++i) each(band.leaving[Height + i], Stored{}, share);
        for (i64 i = 0; KeepsBlock && i < band.block_count; ++i) each(band.blocks[i], T{}, share);
        unrolled<Height>([&](int i) INLINED {
            const int row = Height - 1 - i;
            each(band.leaving[row], Stored{}, [&](int v, Vec<T> value) INLINED {
                suffixes[row][v] = Op::apply(i ? suffixes[row + 1][v] : shared[v], value);
            });
        });
        Vec<T> prefix[count];
        unrolled<Height>([&](int row) INLINED {
            if (row)
                each(band.entering[row], Stored{},
                     [&](int v, Vec<T> value) INLINED { prefix[v] = row > 1 ? Op::apply(prefix[v], value) : value; });
            T* const out = to[row] + x;
            unrolled<count>([&](int v) INLINED {
                store(out + v * kLanes<T>, row ? Op::apply(suffixes[row][v], prefix[v]) : suffixes[row][v]);
            });
        });
        if (KeepsBlock && band.new_block)
            unrolled<count>([&](int v)
                                INLINED { store(band.new_block + x + v * kLanes<T>, Op::apply(block[v], prefix[v])); });
    });
}

// Each row is loaded once, and slides through registers.
template <class Op, class Stored, class T, int Size>
void reduce_short_windows(const void* const* rows, i64 height, T* const* out, i64 length) {
    constexpr int count = 4;
    for (; height > 0; rows += count, out += count, height -= count) {
        const void* from[count + Size - 1];
        T* to[count];
        std::copy_n(rows, count + Size - 1, from), std::copy_n(out, count, to);
        for_aligned_vectors(to[0], length, [&](i64 x) INLINED {
            Vec<T> values[count + Size - 1];
            unrolled<count + Size - 1>([&](int i) INLINED { values[i] = in_register(load_as<T, Stored>(from[i], x)); });
            unrolled<count>([&](int row) INLINED {
                Vec<T> total = values[row];
                unrolled<Size - 1>([&](int i) INLINED { total = Op::apply(total, values[row + 1 + i]); });
                store(to[row] + x, total);
            });
        });
    }
}

template <class Op, class Stored, class T> typename Reduction<T>::Loops loops_of() {
    return {reduce_rows<Op, Stored, T>,
            table_of<3>([](auto n) { return reduce_short_windows<Op, Stored, T, n + 1>; }),
            {reduce_band<Op, Stored, T, 4>, reduce_band<Op, Stored, T, 8>}};
}

}  // namespace

template <class Op, class T> Reduction<T> reduction_of() {
    constexpr bool adds = std::is_same_v<Op, Add>;
    return {adds, reduce_rows<Op, T, T>, [](const Bands<T>& bands) {
                if constexpr (adds)
                    return bands.with_row_type([](auto row) { return loops_of<Op, decltype(row), T>(); });
                else return loops_of<Op, T, T>();
            }};
}

template <class T> BoxColumns<T>::BoxColumns(const Frame& frame, const Tile& tile, const Reduction<T>& reduction, T nan)
    : height(std::min(band_height(frame.y.size), frame.y.size > 1 ? kTallestBand : tile.rows)),
      bands(frame, tile, frame.y.span(height), height, reduction.adds ? Reading::widening : Reading::own_type, nan),
      reduction_(reduction), loops_(reduction.loops_for(bands)), size_(frame.y.size), block_count_(blocks_for(size_)),
      blocks_(block_count_ ? block_count_ + 2 : 0, bands.length), rows_(3 * kTallestBand) {}

template <class T> BoxColumns<T>::~BoxColumns() = default;

template <class T> i64 BoxColumns<T>::period(const Frame& frame) {
    const i64 blocks = blocks_for(frame.y.size);
    return blocks > kMostListedBlocks ? blocks * kTallestBand : kTallestBand;
}

template <class T> void BoxColumns<T>::join(T* into, const T* other) const {
    // Whole vectors, so that none is taken twice.
    const void* const pair[] = {into, other};
    reduction_.of_lines(pair, 2, into, round_up(bands.length, 2 * kLanes<T>), {});
}

template <class T> void BoxColumns<T>::list_blocks(i64 band) {
    listed_.assign(1, block(band));
    if (block_count_ <= kMostListedBlocks) {
        for (i64 i = 1; i < block_count_; ++i) listed_.push_back(block(band + i));
        return;
    }
    const i64 phase = band % block_count_, newest = band + block_count_ - 1;
    T* const prefix = blocks_[block_count_ + 1];
    for (i64 i = newest; phase == 0 && i > band; --i) join(block(i - 1), block(i));
    if (phase == 1) std::copy_n(block(newest), bands.length, prefix);
    if (phase > 1) join(prefix, block(newest));
    if (phase > 0) listed_.push_back(prefix);
}

template <class T> void BoxColumns<T>::reduce(i64 first) {
    bands.advance(first);
    const auto list_rows = [&](i64 at, i64 row, i64 count) { bands.list_rows(row, count, &rows_[at]); };
    T* out[kTallestBand];
    for (i64 row = 0; row < height; ++row) out[row] = bands.line(row) + bands.first;
    if (size_ <= 4) {
        list_rows(0, first, size_ + height - 1);
        if (size_ > 1) loops_.of_short_windows[size_ - 2](rows_.data(), height, out, bands.length);
        for (i64 row = 0; size_ == 1 && row < height; ++row) loops_.of_rows(&rows_[row], 1, out[row], bands.length, {});
    } else {
        const i64 before_blocks = size_ - 1 - block_count_ * kTallestBand, band = first / height;
        for (i64 index = 0; band == 0 && index < block_count_; ++index) {
            // In the order of `reduce_band`, which takes a block's first row last.
            const i64 top = before_blocks + index * kTallestBand;
            list_rows(0, top + 1, kTallestBand - 1), list_rows(kTallestBand - 1, top, 1);
            loops_.of_rows(rows_.data(), kTallestBand, block(index), bands.length, {});
            checkpoint(kTallestBand * bands.length);
        }
        list_rows(0, first, before_blocks), list_rows(before_blocks, first + size_ - 1, height);
        if (block_count_) list_blocks(band);
        loops_.of_band[height / 8]({rows_.data(), rows_.data() + before_blocks, before_blocks - height, listed_.data(),
                                    i64(listed_.size()), block_count_ ? block(band + block_count_) : nullptr},
                                   out, bands.length);
    }
    const T outside = reduction_.adds ? T(bands.fill * size_) : bands.fill;
    bands.pad_lines(0, height, outside);
}

#define INSTANTIATE_EXTREMES(T)                   \
    template class BoxColumns<T>;                 \
    template Reduction<T> reduction_of<Min, T>(); \
    template Reduction<T> reduction_of<Max, T>();
FOR_EACH_KEY_TYPE(INSTANTIATE_EXTREMES)
INSTANTIATE_EXTREMES(float)
template class BoxColumns<double>;
template Reduction<u16> reduction_of<Add, u16>();
template Reduction<float> reduction_of<Add, float>();
template Reduction<double> reduction_of<Add, double>();

}  // namespace gpufilt
