// Ranks in small windows by selection networks, one pixel per lane, each column sorted once.
// The common medians are compiled, as are full sorts of the smallest boxes. The rest is interpreted.
#include <memory>

#include "base/kernels.hpp"
#include "rows/patches.hpp"
#include "rows/reduce.hpp"

namespace gpufilt {
namespace {

template <int Columns, int Length> struct Median;
template <int Columns, int Length> struct Sorted;
#include "medians.inc"

// Strips are narrow enough for their sorted columns to stay in the first-level cache.
constexpr i64 kStripBytes = 2 << 10;
// The compiled networks fold a constant pitch into their instructions. It holds a strip of pixels
// up to this wide, after rounding and with its halo.
constexpr i64 kWidestPixelBytes = 64, kPitchBytes = 129 * kCacheLine;

template <class Key> struct Network {
    virtual ~Network() = default;
    virtual i64 sorted_length(i64 needed) const { return needed; }
    virtual void sort(const Key* const* rows, i64 first, const Rows<Key>& sorted, i64 length) = 0;
    virtual void select(const Rows<Key>& sorted, i64 channels, Key* out, i64 length, Ahead ahead) = 0;
    virtual bool omits_nan() const { return false; }
    // For a footprint whose columns differ: each element is a line of its own.
    virtual void select_unsorted(const Key* const*, Key*, i64) {}
};
template <class Key> using MakeNetwork = std::function<std::unique_ptr<Network<Key>>(i64 line_length)>;

template <class Key, int Columns, int Length> struct Compiled : Network<Key> {
    static constexpr i64 pitch = kPitchBytes / sizeof(Key);

    i64 sorted_length(i64) const override { return pitch - kSlackBytes / sizeof(Key); }

    void sort(const Key* const* rows, i64 first, const Rows<Key>& sorted, i64 length) override {
        const Key* from[Length];
        std::copy_n(rows, Length, from);
        Key* const to = sorted[0] + first;
        for_aligned_vectors(to, length, [&](i64 x) INLINED {
            Vec<Key> column[Length];
            Median<Columns, Length>::sort([&](int i) INLINED { return load(from[i] + x); }, column);
            unrolled<Length>([&](int i) INLINED { store(to + i * pitch + x, column[i]); });
        });
    }

    void select(const Rows<Key>& sorted, i64 channels, Key* out, i64 length, Ahead ahead) override {
        for_windows(sorted, channels, out, length, ahead, [](auto window) INLINED {
            Vec<Key> median;
            Median<Columns, Length>::select(window, median);
            return median;
        });
    }

    // Stores choose(a function of a column and a place in it).
    template <class F> static ALWAYS_INLINE void for_windows(const Rows<Key>& sorted, i64 channels, Key* out,
                                                             i64 length, Ahead ahead, F choose) {
        const Key* const from = sorted[0];
        for_blocks<kLanes<Key>>(length, [&](i64 x) INLINED {
            ahead.fetch<Key, 1>(x);
            const Key* columns[Columns];
            unrolled<Columns>([&](int column) INLINED {
                // Else the compiler keeps a pointer for every load, on the stack.
                columns[column] = opaque(from + x + column * channels);
            });
            store(out + x, choose([&](int column, int i) INLINED { return load(columns[column] + i * pitch); }));
        });
    }
};

// Sorts whole windows, which serves any rank, and a rank of its own for each lane that holds NaN.
template <class Key, int Columns, int Length> struct CompiledSort : Compiled<Key, Columns, Length> {
    CompiledSort(const Ranks& ranks, bool omits) : ranks_(ranks.for_count.data()), omits_(omits) {}

    bool omits_nan() const override { return omits_; }

    void select(const Rows<Key>& sorted, i64 channels, Key* out, i64 length, Ahead ahead) override {
        constexpr int count = Columns * Length;
        this->for_windows(sorted, channels, out, length, ahead, [ranks = ranks_, omits = omits_](auto window) INLINED {
            Vec<Key> values[count];
            Sorted<Columns, Length>::merge(window, values);
            Vec<Key> result = values[ranks[count]];
            for (int numbers = count - 1; omits && numbers >= 0; --numbers) {
                const auto has_fewer = values[numbers] == kHighest<Key>;
                if (!byte_mask(has_fewer)) break;
                result = has_fewer ? values[numbers ? ranks[numbers] : 0] : result;
            }
            return result;
        });
    }

private:
    const i32* const ranks_;
    const bool omits_;
};

template <class Key> class Interpreted : public Network<Key> {
public:
    Interpreted(const Program& sort, const Program& select, i64 columns, i64 length)
        : sort_(sort), select_(select), columns_(columns), length_(length),
          scratch_(1, std::max(sort.scratch, select.scratch) * block) {}

    void sort(const Key* const* rows, i64 first, const Rows<Key>& sorted, i64 length) override {
        slots_.clear();
        for (i64 i = 0; i < length_; ++i) slots_.push_back(const_cast<Key*>(rows[i]));
        for (i64 i = 0; i < length_; ++i) slots_.push_back(sorted[i] + first);
        run(sort_, length);
    }

    void select(const Rows<Key>& sorted, i64 channels, Key* out, i64 length, Ahead) override {
        slots_.clear();
        for (i64 column = 0; column < columns_; ++column)
            for (i64 i = 0; i < length_; ++i) slots_.push_back(sorted[i] + column * channels);
        slots_.push_back(out);
        run(select_, length);
    }

    void select_unsorted(const Key* const* rows, Key* out, i64 length) override {
        slots_.clear();
        for (i64 i = 0; i < length_; ++i) slots_.push_back(const_cast<Key*>(rows[i]));
        slots_.push_back(out);
        run(select_, length);
    }

private:
    static constexpr int vectors = 256 / kVectorBytes > 8 ? 8 : 256 / kVectorBytes, block = vectors * kLanes<Key>;

    __attribute__((noinline)) void run(const Program& program, i64 length) {
        const std::size_t moving = slots_.size();
        for (i64 i = 0; i < program.scratch; ++i) slots_.push_back(scratch_[0] + i * block);
        Key** const slots = slots_.data();
        i64 position = 0;
        for_blocks<block>(length, [&](i64 x) INLINED {
            for (std::size_t i = 0; i < moving; ++i) slots[i] += x - position;
            position = x;
            for (const auto [first, second, low, high] : program.exchanges) {
                const Key *a = slots[first], *b = slots[second];
                const auto exchange = [&](Key* lows, Key* highs, bool want_low, bool want_high) INLINED {
                    unrolled<vectors>([&](int v) INLINED {
                        const Vec<Key> p = load(a + v * kLanes<Key>), q = load(b + v * kLanes<Key>);
                        if (want_low) store(lows + v * kLanes<Key>, lesser(p, q));
                        if (want_high) store(highs + v * kLanes<Key>, greater(p, q));
                    });
                };
                if (high < 0) exchange(slots[low], nullptr, true, false);
                else if (low < 0) exchange(nullptr, slots[high], false, true);
                else exchange(slots[low], slots[high], true, true);
            }
        });
    }

    const Program &sort_, &select_;
    const i64 columns_, length_;
    Rows<Key> scratch_;
    std::vector<Key*> slots_;
};

// The 3 x 3 median sorts rows instead, which fit in registers and so are never stored. It is the median of
// the greatest of their least values, the median of their middle ones and the least of their greatest.
template <class Key> class MedianOfNine : public PatchFilter<Key> {
public:
    MedianOfNine(const Frame& frame, const Tile& tile) : PatchFilter<Key>(frame, tile, 16) {
        this->gives_up_at_nan_ = !kIsArithmetic<Key>;
    }

private:
    using V = Vec<Key>;

    static ALWAYS_INLINE V median(V low, V high, V third) { return greater(low, lesser(high, third)); }

    void filter(typename PatchFilter<Key>::Patches patches) override {
        const i64 channels = this->frame_.channels;
        for (const Patch<Key>& patch : patches) {
            for_threes(patch, channels, [&](const auto& threes) INLINED {
                V sorted[kPatchRows + 2][3];
                const auto sort = [&](int r) INLINED {
                    const auto tap = [&](int i) INLINED { return in_register(threes.tap(r, i)); };
                    Median<3, 3>::sort(tap, sorted[r]);
                };
                unrolled<2>(sort);
                unrolled<kPatchRows / 2>([&](int pair) INLINED {
                    sort(2 * pair + 2);
                    sort(2 * pair + 3);
                    // Two outputs have these two rows in common.
                    const V *const upper = sorted[2 * pair + 1], *const lower = sorted[2 * pair + 2];
                    const V lows = greater(upper[0], lower[0]), highs = lesser(upper[2], lower[2]);
                    const V low_middle = lesser(upper[1], lower[1]),
                            high_middle = other(upper[1], lower[1], low_middle);
                    unrolled<2>([&](int r) INLINED {
                        const V* const own = sorted[2 * pair + 3 * r];
                        const V a = greater(lows, own[0]), b = lesser(highs, own[2]), least = lesser(a, b);
                        threes.put(2 * pair + r,
                                   median(least, other(a, b, least), median(low_middle, high_middle, own[1])));
                    });
                });
            });
        }
    }
};

template <class Key> Method median_of_nine(const Frame& frame) {
    return method_of<MedianOfNine<Key>>(frame, {strip_pixels(frame, 16, sizeof(Key)), kBandRows, 6 * i64(sizeof(Key))});
}

// `shared` is whether the footprint's columns are alike. `line` is one of them, or else all of it.
struct Selection {
    std::vector<Offset> footprint, line;
    bool shared, omit_nan;
    i64 cost;
};

// It gives up at a NaN that it cannot omit.
template <class Key> class NetworkFilter : public BandFilter {
public:
    NetworkFilter(const Frame& frame, const Tile& tile, const Selection& selection, const MakeNetwork<Key>& make)
        : frame_(frame), selection_(selection), ring_(frame, tile, frame.y.size, selection.shared),
          writer_(frame, tile, selection.cost), network_(make(i64(selection.line.size()))),
          sorted_(selection.shared ? selection.line.size() : 0, network_->sorted_length(ring_.reader.length())),
          largest_(is_float(frame.in_type) ? 1 : 0, writer_.length), rows_(selection.line.size()) {}

    bool filter_band(i64 first, i64 stop) override {
        const Reader<Key>& reader = ring_.reader;
        for (i64 y = first; y < stop; ++y) {
            ring_.advance(y, frame_.y.size);
            Key* const out = writer_.line(y);
            for (std::size_t i = 0; i < rows_.size(); ++i) rows_[i] = ring_.at(selection_.line[i], frame_.channels);
            if (selection_.shared) {
                network_->sort(rows_.data(), reader.direct_first(), sorted_, reader.direct_length());
                for (std::size_t i = 0; i < rows_.size(); ++i) reader.pad(sorted_[i], reader.fill());
                const Ahead ahead = reader.ahead(y + frame_.y.size + 1, reader.planes() - 1);
                network_->select(sorted_, frame_.channels, out, writer_.length, ahead);
            } else {
                network_->select_unsorted(rows_.data(), out, writer_.length);
            }
            if (reader.saw_nan && !network_->omits_nan()) {
                if (selection_.omit_nan) return false;
                pass_nan_on(out);
            }
            writer_.commit(y);
        }
        return true;
    }

private:
    // Floats become keys as they are read, so a ring that has seen a NaN holds whole rows.
    void pass_nan_on(Key* out) {
        window_.clear();
        for (const Offset offset : selection_.footprint) window_.push_back(ring_.at(offset, frame_.channels));
        reduce_rows<Max, Key>(window_.data(), i64(window_.size()), largest_[0], writer_.length);
        const Key* __restrict top = largest_[0];
        for (i64 x = 0, length = writer_.length; x < length; ++x) out[x] = top[x] == kHighest<Key> ? top[x] : out[x];
    }

    const Frame& frame_;
    const Selection& selection_;
    Ring<Key> ring_;
    const Writer<Key> writer_;
    const std::unique_ptr<Network<Key>> network_;
    Rows<Key> sorted_, largest_;
    std::vector<const Key*> rows_;
    std::vector<const void*> window_;
};

template <class Key> Method by_network(const Frame& frame, const u8* footprint, bool shared, i64 cost, bool omit_nan,
                                       MakeNetwork<Key> make) {
    Selection selection{offsets_of(frame, footprint), {}, shared, omit_nan, cost};
    for (const Offset offset : selection.footprint)
        if (!shared || offset.x == 0) selection.line.push_back(offset);
    const Tiling tiling{divide_up(kStripBytes, frame.channels * i64(sizeof(Key))), 1, cost * i64(sizeof(Key)) / 2};
    return method_of<NetworkFilter<Key>>(frame, tiling, std::move(selection), std::move(make));
}

}  // namespace

bool has_compiled_network(i64 columns, i64 column_length, i64 key_bytes, i64 channels, bool is_median) {
#define MATCHES(C, L, BYTES) || (columns == C && column_length == L && key_bytes <= BYTES)
    return key_bytes * channels <= kWidestPixelBytes &&
           (is_median ? false FOR_EACH_MEDIAN(MATCHES) : false FOR_EACH_SORT(MATCHES));
}

Method compiled_rank(const Frame& frame, const Ranks& ranks, bool has_nan) {
    const i64 columns = frame.x.size, length = frame.window_planes() * frame.y.size, count = columns * length;
    const bool is_median = ranks.for_count[count] == count / 2 && !(has_nan && ranks.omit_nan);
    const auto over_the_box = [&](auto key, auto make) {
        const std::vector<u8> box(count, 1);
        return by_network<decltype(key)>(frame, box.data(), true, columns * count, ranks.omit_nan, make);
    };
    const bool is_of_nine = is_median && !has_nan && columns == 3 && frame.y.size == 3 && length == 3;
    if (is_median && !has_nan && may_do_without_keys(frame)) {
        if (is_of_nine) return spoilt_by_nan(median_of_nine<float>(frame));
        if (columns == 5 && length == 5)
            return spoilt_by_nan(over_the_box(0.0f, [](i64) { return std::make_unique<Compiled<float, 5, 5>>(); }));
    }
    return with_key_type(frame.in_type, [&](auto key) -> Method {
        using Key = decltype(key);
        if (is_of_nine) return median_of_nine<Key>(frame);
#define TRY_MEDIAN(C, L, BYTES)                       \
    if constexpr (sizeof(Key) <= BYTES)               \
        if (is_median && columns == C && length == L) \
            return over_the_box(key, [](i64) { return std::make_unique<Compiled<Key, C, L>>(); });
        FOR_EACH_MEDIAN(TRY_MEDIAN)
#define TRY_SORT(C, L, BYTES)            \
    if constexpr (sizeof(Key) <= BYTES)  \
        if (columns == C && length == L) \
            return over_the_box(         \
                key, [&](i64) { return std::make_unique<CompiledSort<Key, C, L>>(ranks, ranks.omit_nan); });
        FOR_EACH_SORT(TRY_SORT)
        return {};
    });
}

Method network_rank(const Frame& frame, const u8* footprint, bool shared, const Program& sort, const Program& select,
                    bool omit_nan) {
    return with_key_type(frame.in_type, [&](auto key) {
        using Key = decltype(key);
        return by_network<Key>(frame, footprint, shared, 4 * i64(select.exchanges.size()), omit_nan, [&](i64 length) {
            return std::make_unique<Interpreted<Key>>(sort, select, frame.x.size, length);
        });
    });
}

}  // namespace gpufilt
