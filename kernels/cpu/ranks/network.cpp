// Ranks in small windows by selection networks, one pixel per lane, each column sorted once.
// The common medians are compiled, as are full sorts of the smallest boxes. The rest is interpreted.
#include <memory>

#include "base/kernels.hpp"
#include "rows/reduce.hpp"
#include "rows/threes.hpp"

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
        for_blocks<kLanes<Key>>(length, [&](i64 x) INLINED {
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
                columns[column] = from + x + column * channels;
                asm("" : "+r"(columns[column]));  // Else the compiler keeps a pointer for every load, on the stack.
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
template <class Key> void median_of_nine(const Threes<Key>& given, i64 channels) {
    using V = Vec<Key>;
    const Threes<Key> band = given;
    const auto median = [](V low, V high, V third) INLINED { return greater(low, lesser(high, third)); };
    for_blocks<kLanes<Key>>(band.length, [&](i64 x) INLINED {
        band.fetch(x);
        V sorted[kThreesHeight + 2][3];
        const auto sort = [&](int r) INLINED {
            Median<3, 3>::sort([&](int i) INLINED { return in_register(load(band.rows[r] + x + i * channels)); },
                               sorted[r]);
        };
        sort(0), sort(1);
        unrolled<kThreesHeight / 2>([&](int pair) INLINED {
            sort(2 * pair + 2), sort(2 * pair + 3);
            // Two outputs have these two rows in common.
            const V *const upper = sorted[2 * pair + 1], *const lower = sorted[2 * pair + 2];
            const V lows = greater(upper[0], lower[0]), highs = lesser(upper[2], lower[2]);
            const V low_middle = lesser(upper[1], lower[1]), high_middle = other(upper[1], lower[1], low_middle);
            unrolled<2>([&](int r) INLINED {
                const V* const own = sorted[2 * pair + 3 * r];
                const V a = greater(lows, own[0]), b = lesser(highs, own[2]), least = lesser(a, b);
                store(band.out[2 * pair + r] + x,
                      median(least, other(a, b, least), median(low_middle, high_middle, own[1])));
            });
        });
    });
}

// Throws at a NaN, which only `filter` deals with.
template <class Key> void medians_of_nine(const Frame& frame, void (*look_for_nan)() = [] {}) {
    const auto kernel = [&](const Threes<Key>& band) { median_of_nine(band, frame.channels), look_for_nan(); };
    for_tiles(frame, {strip_pixels(frame, 16, sizeof(Key)), kThreesHeight, 6 * i64(sizeof(Key))},
              [&](const Tile& tile) {
                  if (!filter_threes<Key>(frame, tile, kernel)) throw MetNan{};
              });
}

template <class Key> bool try_median_of_nine(const Frame& frame) try {
    if (!try_without_keys(frame, [&](auto look_for_nan) { medians_of_nine<float>(frame, look_for_nan); }))
        medians_of_nine<Key>(frame);
    return true;
} catch (const MetNan&) {
    return false;
}

// False if it has stopped at a NaN that it cannot omit.
template <class Key> bool filter(
    const Frame& frame, const std::vector<Offset>& footprint, bool shared, i64 cost, bool omit_nan,
    const MakeNetwork<Key>& make_network, void (*look_for_nan)() = [] {}) try {
    // One column of the footprint, or all of it where columns differ.
    std::vector<Offset> line;
    for (const Offset offset : footprint)
        if (!shared || offset.x == 0) line.push_back(offset);
    const i64 channels = frame.channels;
    const i64 pixels = divide_up(kStripBytes, channels * i64(sizeof(Key)));
    for_tiles(frame, {pixels, 1, cost * i64(sizeof(Key)) / 2}, [&](const Tile& tile) {
        Ring<Key> ring(frame, tile, frame.y.size, shared);
        const Writer<Key> writer(frame, tile, cost);
        const auto network = make_network(i64(line.size()));
        Rows<Key> sorted(shared ? line.size() : 0, network->sorted_length(ring.reader.length())),
            largest(is_float(frame.in_type), writer.length);
        std::vector<const Key*> rows(line.size());
        std::vector<const void*> window(footprint.size());
        for (i64 y = 0; y < tile.rows; ++y) {
            ring.advance(y, frame.y.size);
            Key* out = writer.line(y);
            for (std::size_t i = 0; i < line.size(); ++i) rows[i] = ring.at(line[i], channels);
            if (shared) {
                network->sort(rows.data(), ring.reader.direct_first(), sorted, ring.reader.direct_length());
                for (std::size_t i = 0; i < line.size(); ++i) ring.reader.pad(sorted[i], ring.reader.fill());
                network->select(sorted, channels, out, writer.length,
                                ring.reader.ahead(y + frame.y.size + 1, ring.reader.planes() - 1));
            } else {
                network->select_unsorted(rows.data(), out, writer.length);
            }
            // Floats become keys as they are read, so a ring that has seen a NaN holds whole rows.
            if (ring.reader.saw_nan && !network->omits_nan()) {
                if (omit_nan) throw MetNan{};
                for (std::size_t i = 0; i < footprint.size(); ++i) window[i] = ring.at(footprint[i], channels);
                reduce_rows<Max, Key>(window.data(), i64(window.size()), largest[0], writer.length);
                const Key* __restrict top = largest[0];
                for (i64 x = 0; x < writer.length; ++x) out[x] = top[x] == kHighest<Key> ? top[x] : out[x];
            }
            look_for_nan();
            writer.commit(y);
        }
    });
    return true;
} catch (const MetNan&) {
    return false;
}

}  // namespace

bool has_compiled_network(i64 columns, i64 column_length, i64 key_bytes, i64 channels, bool is_median) {
#define MATCHES(C, L, BYTES) || (columns == C && column_length == L && key_bytes <= BYTES)
    return key_bytes * channels <= kWidestPixelBytes &&
           (is_median ? false FOR_EACH_MEDIAN(MATCHES) : false FOR_EACH_SORT(MATCHES));
}

bool compiled_rank(const Frame& frame, const Ranks& ranks) {
    const i64 columns = frame.x.size, length = frame.window_planes() * frame.y.size, count = columns * length;
    const std::vector<u8> box(count, 1);
    const bool is_median = ranks.for_count[count] == count / 2;
    return with_key_type(frame.in_type, [&](auto key) {
        using Key = decltype(key);
        const auto run = [&](const MakeNetwork<Key>& make) {
            return filter<Key>(frame, offsets_of(frame, box.data()), true, columns * count, ranks.omit_nan, make);
        };
        if (is_median && columns == 3 && frame.y.size == 3 && length == 3 && try_median_of_nine<Key>(frame))
            return true;
        const auto on_floats = [&](auto look_for_nan) {
            const auto make = [](i64) { return std::make_unique<Compiled<float, 5, 5>>(); };
            if (!filter<float>(frame, offsets_of(frame, box.data()), true, columns * count, false, make, look_for_nan))
                throw MetNan{};
        };
        if (is_median && columns == 5 && length == 5 && try_without_keys(frame, on_floats)) return true;
#define TRY_MEDIAN(C, L, BYTES)                                               \
    if constexpr (sizeof(Key) <= BYTES)                                       \
        if (is_median && columns == C && length == L &&                       \
            run([](i64) { return std::make_unique<Compiled<Key, C, L>>(); })) \
            return true;
        FOR_EACH_MEDIAN(TRY_MEDIAN)
#define TRY_SORT(C, L, BYTES)            \
    if constexpr (sizeof(Key) <= BYTES)  \
        if (columns == C && length == L) \
            return run([&](i64) { return std::make_unique<CompiledSort<Key, C, L>>(ranks, ranks.omit_nan); });
        FOR_EACH_SORT(TRY_SORT)
        return false;
    });
}

bool network_rank(const Frame& frame, const u8* footprint, bool shared, const Program& sort, const Program& select,
                  bool omit_nan) {
    return with_key_type(frame.in_type, [&](auto key) {
        using Key = decltype(key);
        return filter<Key>(
            frame, offsets_of(frame, footprint), shared, 4 * i64(select.exchanges.size()), omit_nan,
            [&](i64 length) { return std::make_unique<Interpreted<Key>>(sort, select, frame.x.size, length); });
    });
}

}  // namespace gpufilt
