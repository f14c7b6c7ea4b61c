// A long, smooth mask down the columns or along a few rows, at a cost that hardly grows with its length.
//
// Rows are taken in blocks. All outputs of a block see the blocks in the middle of their windows, where the
// mask is a short polynomial in the input's place and in the output's. So such a block counts by a few
// moments, and only the rows at either end of a window count one by one. No value from outside a window
// takes part, which keeps NaN and rounding local.
#include "base/kernels.hpp"
#include "rows/rows.hpp"

namespace gpufilt {
namespace {

template <class T> struct Matrices {
    explicit Matrices(const BlockedMask& mask)
        : moments(mask.moments.begin(), mask.moments.end()), middle(mask.middle.begin(), mask.middle.end()),
          outputs(mask.outputs.begin(), mask.outputs.end()) {}

    std::vector<T> moments, middle, outputs;
};

// The rows of a taller one would not stay in the cache until they leave it.
constexpr i64 kTallestKeptWindow = 512;
constexpr i64 kLongestPiece = 8192;
constexpr int kOutputs = 4, kVectors = kRegisters / 8;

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

// Columns to filter. Row 0 is the first that the first output sees.
template <class T> struct Strip {
    Strip(i64 outputs, i64 length) : outputs(outputs), length(length) {}
    virtual ~Strip() = default;

    virtual void fetch(i64, i64) const {}
    virtual void read(i64 row, T* to) = 0;
    // Up to kOutputs lines are filled before they are committed.
    virtual T* line(i64 output) const = 0;
    virtual void commit(i64 output) const = 0;

    const i64 outputs, length;
};

template <class T> class ImageStrip : public Strip<T> {
public:
    ImageStrip(const Frame& frame, const Tile& tile)
        : Strip<T>(tile.rows, tile.pixels * frame.channels), reader_(frame, tile),
          writer_(frame, tile, 0, kOutputs, kVectors * kVectorBytes) {}

    void fetch(i64 first, i64 count) const override {
        for (i64 row = first; row < first + count; ++row) reader_.ahead(row).template fetch<T, 8>(0);
    }
    void read(i64 row, T* to) override { reader_.read(0, row, to); }
    T* line(i64 output) const override { return writer_.line(output); }
    void commit(i64 output) const override { writer_.commit(output); }

private:
    Reader<T> reader_;
    const Writer<T> writer_;
};

// One row, cut into pieces that stand side by side as columns.
template <class T> class CutRow : public Strip<T> {
public:
    static i64 pieces_for(i64 channels) { return std::max<i64>(kVectors * kLanes<T> / channels, 1); }

    // An odd length spreads the pieces over the cache's sets.
    CutRow(const Frame& frame, const Tile& tile, i64 block)
        : Strip<T>(divide_up(tile.pixels, pieces_for(frame.channels)) | 1, pieces_for(frame.channels) * frame.channels),
          channels_(frame.channels), pieces_(this->length / channels_), stride_(this->outputs * channels_),
          in_(1, pieces_ * stride_ + (frame.x.size + block) * channels_), out_(1, pieces_ * stride_),
          lines_(kOutputs, this->length) {
        Reader<T> reader(frame, tile);
        reader.read(0, 0, in_[0]);
        // What lies beyond the row must not widen the range of its last block.
        for (i64 x = reader.length(); x < pieces_ * stride_ + (frame.x.size + block) * channels_; ++x)
            in_[0][x] = in_[0][x - channels_];
    }

    void read(i64 row, T* to) override {
        for (i64 c = 0; c < channels_; ++c)
            copy_channel(in_[0] + row * channels_ + c, stride_, to + c, channels_, pieces_);
    }
    T* line(i64 output) const override { return lines_[output % kOutputs]; }
    void commit(i64 output) const override {
        for (i64 c = 0; c < channels_; ++c)
            copy_channel(line(output) + c, channels_, out_[0] + output * channels_ + c, stride_, pieces_);
    }
    const T* result() const { return out_[0]; }

private:
    const i64 channels_, pieces_, stride_;
    const Rows<T> in_, out_, lines_;
};

// The latest rows of a strip.
template <class T> class Recent {
public:
    Recent(Strip<T>& strip, i64 depth) : strip_(strip), depth_(depth), rows_(depth, strip.length), order_(2 * depth) {
        for (i64 i = 0; i < 2 * depth; ++i) order_[i] = rows_[i % depth];
    }

    const void* const* rows(i64 first, i64 count) {
        for (next_ = std::max(next_, first); next_ < first + count; ++next_) strip_.read(next_, rows_[next_ % depth_]);
        return &order_[first % depth_];
    }

private:
    Strip<T>& strip_;
    const i64 depth_;
    const Rows<T> rows_;
    std::vector<const void*> order_;  // Twice around, so that any run of rows is contiguous here.
    i64 next_ = 0;
};

// The range of the rows behind a block of outputs, by which their rounding is corrected. Bits are compared as
// integers, which raises no flag for a NaN. That orders only values that are not negative, so others must be flat.
template <class T> class Ranges {
public:
    using Key = std::conditional_t<sizeof(T) == 4, i32, i64>;

    Ranges(i64 blocks, i64 length) : count_(blocks + 1), length_(length), ends_(2 * (count_ + 1), length) {}

    // Of the latest blocks, one more than a window holds whole.
    void take_block(i64 index, const void* const* rows, i64 count) const { take(index % count_, rows, count); }

    void join_with(const void* const* rows, i64 count, bool is_odd) const {
        take(count_, rows, count);
        for (i64 x = 0; x < length_; x += kLanes<T>) {
            Vec<Key> low = load(lows(count_) + x), high = load(highs(count_) + x);
            for (i64 i = 0; i < count_; ++i)
                low = lesser(low, load(lows(i) + x)), high = greater(high, load(highs(i) + x));
            const auto is_flat =
                (low == high) & ((high & kHighest<Key>) < bits_as<Key>(std::numeric_limits<T>::infinity()));
            const auto is_bound = is_odd ? is_flat : is_flat | (low >= 0);
            store(lows(count_) + x, is_bound ? (is_odd ? Vec<Key>{} : low) : ~splat(kHighest<Key>));
            store(highs(count_) + x, is_bound ? (is_odd ? Vec<Key>{} : high) : splat(kHighest<Key>));
        }
    }

    void correct(T* out) const {
        const Key *const low = lows(count_), *const high = highs(count_);
        for_blocks<kLanes<T>>(length_, [&](i64 x) INLINED {
            store(out + x, Vec<T>(lesser(greater(Vec<Key>(load(out + x)), load(low + x)), load(high + x))));
        });
    }

private:
    Key* lows(i64 slot) const { return ends_[2 * slot]; }
    Key* highs(i64 slot) const { return ends_[2 * slot + 1]; }

    void take(i64 slot, const void* const* rows, i64 count) const {
        for (i64 x = 0; x < length_; x += kVectors * kLanes<T>) {
            Vec<Key> low[kVectors], high[kVectors];
            unrolled<kVectors>([&](int v) INLINED { low[v] = splat(kHighest<Key>), high[v] = ~low[v]; });
            for (i64 i = 0; i < count; ++i)
                unrolled<kVectors>([&](int v) INLINED {
                    const Vec<Key> key = Vec<Key>(load(static_cast<const T*>(rows[i]) + x + v * kLanes<T>));
                    low[v] = lesser(low[v], key), high[v] = greater(high[v], key);
                });
            unrolled<kVectors>([&](int v) INLINED {
                store(lows(slot) + x + v * kLanes<T>, low[v]), store(highs(slot) + x + v * kLanes<T>, high[v]);
            });
        }
    }

    const i64 count_, length_;
    const Rows<Key> ends_;
};

template <class T> void filter_strip(Strip<T>& strip, i64 size, const BlockedMask& mask, const Matrices<T>& weights) {
    const i64 block = mask.block, nodes = mask.nodes, length = strip.length;
    const i64 blocks = (size - 1) / block - 1, leaving = size - 1 - blocks * block, terms = leaving + nodes + 1;
    const bool reads_twice = size > kTallestKeptWindow;
    Recent<T> kept_rows(strip, reads_twice ? block : size - 1 + block), read_again(strip, reads_twice ? leaving : 1);
    Recent<T>& top = reads_twice ? read_again : kept_rows;
    Rows<T> moments(blocks * nodes, length), middle(nodes, length), beyond(1, length);
    std::vector<const void*> kept(2 * blocks * nodes), rows(leaving + nodes + block);
    for (std::size_t i = 0; i < kept.size(); ++i) kept[i] = moments[i % (blocks * nodes)];
    const bool corrects = mask.is_average || mask.is_odd;
    const Ranges<T> ranges(corrects ? blocks : 0, length);
    const auto take_moments = [&](i64 index, i64 first) {
        if (corrects) ranges.take_block(index, kept_rows.rows(first, block), block);
        multiply(kept_rows.rows(first, block), weights.moments, moments, index % blocks * nodes, nodes, length);
        checkpoint(terms * block * length);
    };
    top.rows(0, leaving);
    for (i64 index = 0; index < blocks; ++index) {
        strip.fetch(leaving + (index + 1) * block, block);
        take_moments(index, leaving + index * block);
    }
    for (i64 y = 0, index = 0; y < strip.outputs; y += block, ++index) {
        multiply(&kept[index % blocks * nodes], weights.middle, middle, 0, nodes, length);
        take_moments(blocks + index, y + size - 1);
        std::copy_n(top.rows(y, leaving), leaving, rows.data());
        if (corrects) ranges.join_with(rows.data(), leaving, mask.is_odd);
        for (i64 node = 0; node < nodes; ++node) rows[leaving + node] = middle[node];
        std::copy_n(kept_rows.rows(y + size - 1, block), block, &rows[leaving + nodes]);
        for_blocks<kOutputs>(std::clamp<i64>(strip.outputs - y, kOutputs, block), [&](i64 row) {
            T* out[kOutputs];
            for (int r = 0; r < kOutputs; ++r)
                out[r] = y + row + r < strip.outputs ? strip.line(y + row + r) : beyond[0];
            strip.fetch(y + row + size - 1 + block, kOutputs);
            if (reads_twice) strip.fetch(y + row + leaving, kOutputs);
            combine<true>(&rows[row], &weights.outputs[row * terms], terms, T(mask.offset), out, length);
            for (int r = 0; corrects && r < kOutputs; ++r) ranges.correct(out[r]);
            for (i64 done = y + row; done < std::min(y + row + kOutputs, strip.outputs); ++done) strip.commit(done);
        });
    }
}

}  // namespace

int smooth_blocks(const Frame& frame, const BlockedMask& mask, bool precise) {
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const Matrices<T> weights(mask);
        if (frame.x.size == 1)
            return for_tiles(frame, {8 * kLanes<T>, mask.block, 128}, [&](const Tile& tile) {
                ImageStrip<T> strip(frame, tile);
                filter_strip(strip, frame.y.size, mask, weights);
            });
        const i64 pixels = CutRow<T>::pieces_for(frame.channels) * std::min(4 * frame.x.size, kLongestPiece);
        return for_tiles(frame, {evened(frame.x.out_length, pixels), 1, 256, true}, [&](const Tile& tile) {
            CutRow<T> row(frame, tile, mask.block);
            filter_strip(row, frame.x.size, mask, weights);
            Writer<T>(frame, tile, 0, 0).write(0, row.result());
        });
    });
}

}  // namespace gpufilt
