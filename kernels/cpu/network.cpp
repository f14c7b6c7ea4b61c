// Ranks in small windows by selection networks, one pixel per lane, each column sorted once.
// The common medians are compiled; any other rank or footprint is interpreted.
#include <atomic>

#include "kernels.hpp"
#include "reduce.hpp"
#include "rows.hpp"

namespace gpufilt {
namespace {

template <int Columns, int Length> struct Median;
#include "medians.inc"

// Rows are sorted and selected a piece at a time, so that sorted columns stay in the first-level cache.
constexpr i64 kPieceBytes = 2048;

template <class Key, int Columns, int Length> struct Compiled {
    void sort(const Key* const* rows, i64 first, const Rows<Key>& sorted, i64 length) {
        const Key* from[Length];
        for (int i = 0; i < Length; ++i) from[i] = rows[i] + first;
        Key* const to = sorted[0];
        const i64 pitch = sorted.pitch();
        for (i64 x = 0; x < length; x += kLanes<Key>) {
            Vec<Key> column[Length];
            Median<Columns, Length>::sort([&](int i) INLINED { return load(from[i] + x); }, column);
            unrolled<Length>([&](int i) INLINED { store(to + i * pitch + x, column[i]); });
        }
    }

    void select(const Rows<Key>& sorted, i64 channels, Key* out, i64 length) {
        // A constant stride folds every address into its instruction.
        if (channels == 1) select_with_stride(sorted, std::integral_constant<i64, 1>{}, out, length);
        else select_with_stride(sorted, channels, out, length);
    }

    template <class Stride> void select_with_stride(const Rows<Key>& sorted, Stride channels, Key* out, i64 length) {
        const Key* const from = sorted[0];
        const i64 pitch = sorted.pitch();
        for_blocks<kLanes<Key>>(length, [&](i64 x) INLINED {
            Vec<Key> median;
            Median<Columns, Length>::select([&](int column, int i) INLINED { return load(from + i * pitch + x + column * channels); }, median);
            store(out + x, median);
        });
    }
};

template <class Key> class Interpreted {
public:
    Interpreted(const Program& sort, const Program& select, i64 columns, i64 length)
        : sort_(sort), select_(select), columns_(columns), length_(length),
          scratch_(1, std::max(sort.scratch, select.scratch) * block) {}

    void sort(const Key* const* rows, i64 first, const Rows<Key>& sorted, i64 length) {
        slots_.clear();
        for (i64 i = 0; i < length_; ++i) slots_.push_back(const_cast<Key*>(rows[i]) + first);
        for (i64 i = 0; i < length_; ++i) slots_.push_back(sorted[i]);
        run(sort_, length);
    }

    void select(const Rows<Key>& sorted, i64 channels, Key* out, i64 length) {
        slots_.clear();
        for (i64 column = 0; column < columns_; ++column)
            for (i64 i = 0; i < length_; ++i) slots_.push_back(sorted[i] + column * channels);
        slots_.push_back(out);
        run(select_, length);
    }

    // For a footprint whose columns differ: each element is a line of its own.
    void select_unsorted(const Key* const* rows, i64 first, Key* out, i64 length) {
        slots_.clear();
        for (i64 i = 0; i < length_; ++i) slots_.push_back(const_cast<Key*>(rows[i]) + first);
        slots_.push_back(out);
        run(select_, length);
    }

private:
    static constexpr int vectors = 256 / kVectorBytes > 8 ? 8 : 256 / kVectorBytes, block = vectors * kLanes<Key>;

    void run(const Program& program, i64 length) {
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

// `line` lists one column of the footprint, or all of it where columns differ.
template <class Key, class MakeNetwork>
bool filter(const Frame& frame, const std::vector<Offset>& footprint, bool shared, i64 cost, MakeNetwork&& make_network) {
    std::vector<Offset> line;
    for (const Offset offset : footprint)
        if (!shared || offset.x == 0) line.push_back(offset);
    std::atomic<bool> saw_nan{false};
    const i64 channels = frame.channels, halo = (frame.x.size - 1) * channels, piece = kPieceBytes / sizeof(Key);
    const i64 pixels = strip_pixels(frame, frame.window_planes() * frame.y.size + 2, sizeof(Key));
    for_tiles(frame, {pixels, 1, cost * i64(sizeof(Key)) / 2}, [&](const Tile& tile) {
        Ring<Key> ring(frame, tile, frame.y.size);
        const Writer<Key> writer(frame, tile, cost);
        auto network = make_network(i64(line.size()));
        Rows<Key> sorted(shared ? line.size() : 0, std::min(2 * piece, writer.length) + halo), largest(is_float(frame.in_type), writer.length);
        std::vector<const Key*> rows(footprint.size());
        for (i64 y = 0; y < tile.rows; ++y) {
            ring.advance(y, frame.y.size);
            Key* out = writer.line(y);
            for (std::size_t i = 0; i < line.size(); ++i) rows[i] = ring.at(line[i], channels);
            for (i64 x = 0, length; x < writer.length; x += length) {
                length = writer.length - x < 2 * piece ? writer.length - x : piece;
                if (shared) {
                    network.sort(rows.data(), x, sorted, length + halo);
                    network.select(sorted, channels, out + x, length);
                } else if constexpr (std::is_same_v<decltype(network), Interpreted<Key>>) {
                    network.select_unsorted(rows.data(), x, out + x, length);
                }
            }
            if (ring.reader.saw_nan) {
                for (std::size_t i = 0; i < footprint.size(); ++i) rows[i] = ring.at(footprint[i], channels);
                reduce_rows<Max>(rows.data(), i64(rows.size()), largest[0], writer.length);
                const Key* __restrict top = largest[0];
                for (i64 x = 0; x < writer.length; ++x) out[x] = top[x] == kHighest<Key> ? top[x] : out[x];
            }
            writer.commit(y);
        }
        if (ring.reader.saw_nan) saw_nan = true;
    });
    return saw_nan;
}

}  // namespace

bool has_compiled_median(i64 columns, i64 column_length) {
#define MATCHES(C, L) || (columns == C && column_length == L)
    return false FOR_EACH_MEDIAN(MATCHES);
}

bool compiled_median(const Frame& frame) {
    const std::vector<u8> box(frame.window_elements(), 1);
    const i64 columns = frame.x.size, length = frame.window_planes() * frame.y.size;
    return with_key_type(frame.in_type, [&](auto key) {
        using Key = decltype(key);
#define DISPATCH(C, L)               \
    if (columns == C && length == L) \
        return filter<Key>(frame, offsets_of(frame, box.data()), true, C * L * C, [](i64) { return Compiled<Key, C, L>{}; });
        FOR_EACH_MEDIAN(DISPATCH)
        return false;
    });
}

bool network_rank(const Frame& frame, const u8* footprint, bool shared, const Program& sort, const Program& select) {
    return with_key_type(frame.in_type, [&](auto key) {
        using Key = decltype(key);
        return filter<Key>(frame, offsets_of(frame, footprint), shared, 4 * i64(select.exchanges.size()),
                           [&](i64 length) { return Interpreted<Key>(sort, select, frame.x.size, length); });
    });
}

}  // namespace gpufilt
