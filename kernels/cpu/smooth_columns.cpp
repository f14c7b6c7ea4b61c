// A long, smooth mask down the columns, at a cost that hardly grows with its length.
//
// Rows are taken in blocks. All outputs of a block see the blocks in the middle of their windows, where the
// mask is a short polynomial in the input's place and in the output's. So such a block counts by a few
// moments, and only the rows at either end of a window count one by one. No value from outside a window
// takes part, which keeps NaN and rounding local.
#include "kernels.hpp"
#include "rows.hpp"

namespace gpufilt {
namespace {

template <class T> struct Matrices {
    explicit Matrices(const BlockedMask& mask)
        : moments(mask.moments.begin(), mask.moments.end()), middle(mask.middle.begin(), mask.middle.end()),
          outputs(mask.outputs.begin(), mask.outputs.end()) {}

    std::vector<T> moments, middle, outputs;
};

constexpr int kOutputs = 4, kVectors = kVectorBytes == 64 ? 4 : 2;

// out[r] = start + the sum of weights[r * terms + i] * rows[Slides * r + i], so that each load feeds all outputs.
template <bool Slides, class T>
void combine(const void* const* rows, const T* weights, i64 terms, T start, T* const* out, i64 length) {
    for_blocks<kVectors * kLanes<T>>(length, [&](i64 x) INLINED {
        Vec<T> sums[kOutputs][kVectors];
        unrolled<kOutputs * kVectors>([&](int i) INLINED { sums[i / kVectors][i % kVectors] = splat(start); });
        const auto feed = [&](i64 row, int first, int last) INLINED {
            Vec<T> values[kVectors];
            unrolled<kVectors>([&](int v) INLINED {
                values[v] = in_register(load(static_cast<const T*>(rows[row]) + x + v * kLanes<T>));
            });
            unrolled<kOutputs>([&](int r) INLINED {
                if (r < first || r > last) return;
                const Vec<T> weight = splat(weights[r * (terms - Slides) + row]);
                unrolled<kVectors>([&](int v) INLINED { sums[r][v] += weight * values[v]; });
            });
        };
        constexpr int ramp = Slides ? kOutputs - 1 : 0;
        unrolled<ramp>([&](int row) INLINED { feed(row, 0, row); });
        for (i64 row = ramp; row < terms; ++row) feed(row, 0, kOutputs - 1);
        unrolled<ramp>([&](int row) INLINED { feed(terms + row, row + 1, kOutputs - 1); });
        unrolled<kOutputs * kVectors>([&](int i) INLINED {
            store(out[i / kVectors] + x + i % kVectors * kLanes<T>, sums[i / kVectors][i % kVectors]);
        });
    });
}

// Each of `count` rows of `out` from `first` on is a row of weights times the same rows.
template <class T> void multiply(const void* const* rows, const std::vector<T>& weights, const Rows<T>& out, i64 first,
                                 i64 count, i64 length) {
    const i64 terms = i64(weights.size()) / count;
    for_blocks<kOutputs>(count, [&](i64 row) {
        T* const to[] = {out[first + row], out[first + row + 1], out[first + row + 2], out[first + row + 3]};
        combine<false>(rows, &weights[row * terms], terms, T(0), to, length);
    });
}

template <class T>
void filter_tile(const Frame& frame, const Tile& tile, const BlockedMask& mask, const Matrices<T>& weights) {
    const i64 block = mask.block, nodes = mask.nodes, size = frame.y.size;
    const i64 blocks = (size - 1) / block - 1, leaving = size - 1 - blocks * block, terms = leaving + nodes + 1;
    Ring<T> ring(frame, tile, size - 1 + block);
    const Writer<T> writer(frame, tile, terms, kOutputs, kVectors * kVectorBytes);
    const i64 length = writer.length;
    Rows<T> moments(blocks * nodes, length), middle(nodes, length), beyond(1, length);
    // Twice around, like the ring's rows.
    std::vector<const void*> kept(2 * blocks * nodes), rows(leaving + nodes + block);
    for (std::size_t i = 0; i < kept.size(); ++i) kept[i] = moments[i % (blocks * nodes)];
    const auto take_moments = [&](i64 index, i64 first) {
        std::copy_n(ring.rows() + first, block, rows.data());
        multiply(rows.data(), weights.moments, moments, index % blocks * nodes, nodes, length);
    };
    const auto fetch = [&](i64 first, i64 count) {
        for (i64 row = first; row < first + count; ++row) ring.reader.ahead(row).template fetch<T, 8>(0);
    };
    for (i64 index = 0; index < blocks; ++index) {
        fetch(leaving + (index + 1) * block, block);
        ring.advance(0, leaving + (index + 1) * block);
        take_moments(index, leaving + index * block);
        checkpoint(nodes * block * length);
    }
    for (i64 y = 0, index = 0; y < tile.rows; y += block, ++index) {
        ring.advance(y, size - 1 + block);
        multiply(&kept[index % blocks * nodes], weights.middle, middle, 0, nodes, length);
        take_moments(index, size - 1);
        std::copy_n(ring.rows(), leaving, rows.data());
        for (i64 node = 0; node < nodes; ++node) rows[leaving + node] = middle[node];
        std::copy_n(ring.rows() + size - 1, block, &rows[leaving + nodes]);
        for_blocks<kOutputs>(std::clamp<i64>(tile.rows - y, kOutputs, block), [&](i64 row) {
            T* out[kOutputs];
            for (int r = 0; r < kOutputs; ++r) out[r] = y + row + r < tile.rows ? writer.line(y + row + r) : beyond[0];
            fetch(y + row + size - 1 + block, kOutputs);
            combine<true>(&rows[row], &weights.outputs[row * terms], terms, T(mask.offset), out, length);
            for (i64 done = y + row; done < std::min(y + row + kOutputs, tile.rows); ++done) writer.commit(done);
        });
    }
}

}  // namespace

int smooth_columns(const Frame& frame, const BlockedMask& mask, bool precise) {
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const Matrices<T> weights(mask);
        return for_tiles(frame, {8 * kLanes<T>, mask.block, 128},
                         [&](const Tile& tile) { filter_tile(frame, tile, mask, weights); });
    });
}

}  // namespace gpufilt
