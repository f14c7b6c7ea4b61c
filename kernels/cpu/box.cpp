// Mean, minimum and maximum over a box. Only exact integers are ever subtracted, so a sum cannot
// drift and a NaN reaches only its own windows.
#include "kernels.hpp"
#include "reduce.hpp"
#include "rows.hpp"

namespace gpufilt {
namespace {

constexpr i64 kDirectRows = 5;

// Along a row: spans of radix, radix^2... pixels are built from each other and cover the window.
struct Cover {
    struct Piece {
        i64 level, x;
    };

    i64 radix, levels;
    std::vector<Piece> pieces;

    // In loads, where a store counts as three.
    i64 cost() const { return levels * (radix + 3) + i64(pieces.size()); }
};

// Extremes may count a pixel twice, so one overlapping span finishes them.
Cover cover_of(i64 size, bool may_overlap) {
    Cover best{};
    for (i64 radix = 3; radix <= 7; ++radix)
        for (i64 levels = 0, widest = 1; widest <= size; ++levels, widest *= radix) {
            if (size / widest > 2 * radix) continue;
            Cover cover{radix, levels, {}};
            for (i64 level = levels, span = widest, covered = 0; covered < size; --level, span /= radix) {
                for (; covered + span <= size; covered += span) cover.pieces.push_back({level, covered});
                if (may_overlap && covered < size) cover.pieces.push_back({level, size - span}), covered = size;
            }
            if (best.pieces.empty() || cover.cost() < best.cost()) best = cover;
        }
    return best;
}

template <class T> using ReduceRows = void (*)(const T* const*, i64, T*, i64, Ahead);
// Takes an output row's number, and the rows that reduce to it.
template <class T> using Emit = std::function<void(i64, const T* const*, i64, Ahead)>;

template <class T> class Across {
public:
    Across(const Cover& cover, ReduceRows<T> reduce, i64 channels, i64 length, const Emit<T>& emit)
        : cover_(cover), reduce_(reduce), emit_(emit), channels_(channels), length_(length),
          spans_(cover.levels, length), pointers_(std::max<std::size_t>(cover.pieces.size(), cover.radix)) {}

    void filter(i64 y, const T* row, Ahead ahead) {
        const auto level_row = [&](i64 level) { return level ? spans_[level - 1] : row; };
        for (i64 level = 0, step = channels_; level < cover_.levels; ++level, step *= cover_.radix) {
            for (i64 i = 0; i < cover_.radix; ++i) pointers_[i] = level_row(level) + i * step;
            reduce_(pointers_.data(), cover_.radix, spans_[level], length_ - cover_.radix * step + channels_, {});
        }
        const T** next = pointers_.data();
        for (const auto [level, x] : cover_.pieces) *next++ = level_row(level) + x * channels_;
        emit_(y, pointers_.data(), i64(cover_.pieces.size()), ahead);
    }

private:
    const Cover& cover_;
    const ReduceRows<T> reduce_;
    const Emit<T>& emit_;
    const i64 channels_, length_;
    Rows<T> spans_;
    std::vector<const T*> pointers_;
};

// Down the columns, by van Herk's method: the suffix of one block of rows joins the prefix of
// the next. Tiles start on block boundaries, so sums do not depend on the tiling.
template <class Op, class T>
void filter_tile(const Frame& frame, const Tile& tile, const Cover& cover, T nan, const Emit<T>& emit) {
    const i64 size = frame.y.size, length = frame.x.span(tile.pixels) * frame.channels;
    Across<T> across(cover, reduce_rows<Op, T>, frame.channels, length, emit);
    Rows<T> column(1, length);
    const auto go_across = [&](const Reader<T>& reader, i64 y) {
        reader.pad(column[0], std::is_same_v<Op, Add> ? T(reader.fill() * size) : reader.fill());
        across.filter(y, column[0], reader.ahead(y + size + 1));
    };
    if (size <= kDirectRows) {
        Ring<T> ring(frame, tile, size, size > 1, nan);
        for (i64 y = 0; y < tile.rows; ++y) {
            ring.advance(y, size);
            if (size == 1) {
                across.filter(y, ring.rows()[0], ring.reader.ahead(y + 1));
                continue;
            }
            reduce_rows<Op, T>(ring.rows(), size, column[0] + ring.reader.direct_first(), ring.reader.direct_length());
            go_across(ring.reader, y);
        }
        return;
    }
    Reader<T> reader(frame, tile, nan);
    const i64 first = reader.direct_first(), count = reader.direct_length();
    T* const out = column[0] + first;
    // A block's rows become suffixes, each in the slot after its own; new rows fill the slots in turn.
    Rows<T> slots(size + 1, length), prefixes(2, length);
    std::vector<const T*> block(size);
    for (i64 i = 0; i < size - 1; ++i) block[i] = reader.view(0, i, slots[i]);
    for (i64 y = 0; y < tile.rows; y += size) {
        block[size - 1] = reader.view(0, y + size - 1, slots[size]);
        const auto suffix = [&](i64 i) { return i == size - 1 ? block[i] : slots[i + 1]; };
        for (i64 i = size - 2; i >= 0; --i) reduce_pair<Op>(block[i], suffix(i + 1), i ? slots[i + 1] : out, count);
        go_across(reader, y);
        const T* prefix = nullptr;
        for (i64 i = 1; i < size && y + i < tile.rows; ++i) {
            const T *const entering = block[i - 1] = reader.view(0, y + size + i - 1, slots[i - 1]), *const rest =
                                                                                                         suffix(i);
            T* const extended = prefixes[i % 2];
            if (i == 1) reduce_pair<Op>(rest, entering, out, count);
            else
                for_blocks<2 * kLanes<T>>(count, [=](i64 at) INLINED {
                    unrolled<2>([&](int v) INLINED {
                        const i64 x = at + v * kLanes<T>;
                        const Vec<T> joined = Op::apply(load(prefix + x), load(entering + x));
                        store(extended + x, joined);
                        store(out + x, Op::apply(joined, load(rest + x)));
                    });
                });
            prefix = i == 1 ? entering : extended;
            go_across(reader, y + i);
        }
    }
}

// Down the columns of bytes by running sums, which 16 bits hold.
void slide_tile(const Frame& frame, const Tile& tile, const Cover& cover, u16, const Emit<u16>& emit) {
    Reader<u8> reader(frame, tile);
    const i64 size = frame.y.size, length = reader.direct_length();
    Across<u16> across(cover, reduce_rows<Add, u16>, frame.channels, reader.length(), emit);
    Rows<u8> spare(3, reader.length());
    Rows<u16> sums(1, reader.length());
    u16* __restrict const direct = sums[0] + reader.direct_first();
    for (i64 y = 1 - size; y < tile.rows; ++y) {
        const u8* __restrict leaving = y > 0 ? reader.view(0, y - 1, spare[0]) : spare[2];
        const u8* __restrict entering = reader.view(0, y + size - 1, spare[1]);
        for (i64 x = 0; x < length; ++x) direct[x] += u16(entering[x] - leaving[x]);
        if (y < 0) continue;
        reader.pad(sums[0], u16(0));
        across.filter(y, sums[0], reader.ahead(y + size + 1));
    }
}

template <class Op, class T> constexpr auto method_for() {
    if constexpr (std::is_same_v<Op, Add> && std::is_same_v<T, u16>) return slide_tile;
    else return filter_tile<Op, T>;
}

// One output row, about to be reduced from a few others.
template <class T, class Out> struct LastPass {
    const Tile& tile;
    i64 y;
    const T* const* rows;
    i64 count;
    Out* out;
    i64 length;
    Ahead ahead;
    T* spare;
};

template <class Op, class T, class Out, class Finish>
int filter_box(const Frame& frame, T nan, Finish finish, void (*after_tile)() = [] {}) {
    const i64 cost = 4 * i64(sizeof(T));
    const Cover cover = cover_of(frame.x.size, !std::is_same_v<Op, Add>);
    const Tiling tiling{strip_pixels(frame, frame.y.size + 4, sizeof(T)), frame.y.size, cost};
    return for_tiles(frame, tiling, [&](const Tile& tile) {
        const Writer<Out> writer(frame, tile, cost);
        Rows<T> spare(!std::is_same_v<T, Out>, writer.length);
        method_for<Op, T>()(frame, tile, cover, nan, [&](i64 y, const T* const* rows, i64 count, Ahead ahead) {
            finish(LastPass<T, Out>{tile, y, rows, count, writer.line(y), writer.length, ahead, spare[0]});
            writer.commit(y);
        });
        after_tile();
    });
}

template <class Op, class T> void filter_extreme(const Frame& frame, T nan, void (*after_tile)() = [] {}) {
    const auto finish = [](const LastPass<T, T>& pass) {
        reduce_rows<Op>(pass.rows, pass.count, pass.out, pass.length, pass.ahead);
    };
    filter_box<Op, T, T>(frame, nan, finish, after_tile);
}

void divide_to_bytes(const u16* __restrict sums, u8* __restrict out, i64 length, u16 half, u16 factor, int shift) {
    i64 x = 0;
#if defined(__AVX2__)
    // Compilers widen this product to 32 bits.
    const auto quotients = [&](i64 at) INLINED {
        const __m256i raised =
            _mm256_add_epi16(_mm256_loadu_si256((const __m256i*)(sums + at)), _mm256_set1_epi16(half));
        return _mm256_srl_epi16(_mm256_mulhi_epu16(raised, _mm256_set1_epi16(factor)), _mm_cvtsi32_si128(shift));
    };
    for (; x + 32 <= length; x += 32)
        _mm256_storeu_si256((__m256i*)(out + x),
                            _mm256_permute4x64_epi64(_mm256_packus_epi16(quotients(x), quotients(x + 16)), 0xd8));
#endif
    for (; x < length; ++x) out[x] = u8(u32(u16(sums[x] + half)) * factor >> (16 + shift));
}

// Sums of up to 255 bytes fit in 16 bits, which is twice the lanes. An odd count leaves no tie to
// round, so a multiplication and a shift can stand in for the division. False if none is exact.
bool try_mean_of_bytes(const Frame& frame) {
    const u32 count = u32(std::min<i64>(frame.y.size * frame.x.size, 256));
    if (frame.in_type != Type::u8 || frame.out_type != Type::u8 || frame.border > Border::constant || frame.fill != 0)
        return false;
    if (count % 2 == 0 || count == 1) return false;
    const u32 shift = 31 - __builtin_clz(count), one = 1u << (16 + shift), factor = one / count + 1;
    if (u64(factor * count - one) * (256 * count) >= one) return false;
    filter_box<Add, u16, u8>(frame, 0, [=](const LastPass<u16, u8>& pass) {
        reduce_rows<Add>(pass.rows, pass.count, pass.spare, pass.length, pass.ahead);
        divide_to_bytes(pass.spare, pass.out, pass.length, u16(count / 2), u16(factor), int(shift));
    });
    return true;
}

}  // namespace

int box_mean(const Frame& frame, double offset, bool precise) {
    if (offset == 0 && try_mean_of_bytes(frame)) return 0;
    if (try_mean_by_running_sums(frame, offset, precise)) return 0;
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const bool shrink = frame.border == Border::shrink;
        const i64 channels = frame.channels;
        return filter_box<Add, T, T>(frame, 0, [&](const LastPass<T, T>& pass) {
            const Tile& tile = pass.tile;
            const i64 height = shrink ? frame.y.inside(tile.y + pass.y) : frame.y.size;
            average_rows(pass.rows, pass.count, T(height * frame.x.size), T(offset), pass.out, pass.length, pass.ahead);
            const auto redo_if_shrunk = [&](i64 x) {
                const i64 width = frame.x.inside(tile.x + x);
                for (i64 at = x * channels; width < frame.x.size && at < (x + 1) * channels; ++at) {
                    T sum = pass.rows[0][at];
                    for (i64 i = 1; i < pass.count; ++i) sum += pass.rows[i][at];
                    pass.out[at] = sum / T(height * width) + T(offset);
                }
                return width < frame.x.size;
            };
            i64 begin = 0, end = tile.pixels;
            while (shrink && begin < end && redo_if_shrunk(begin)) ++begin;
            while (shrink && begin < end && redo_if_shrunk(end - 1)) --end;
        });
    });
}

void box_extreme(const Frame& frame, bool maximum, bool omit_nan) {
    const auto on_floats = [&](auto after_tile) {
        if (maximum) filter_extreme<Max>(frame, 0.0f, after_tile);
        else filter_extreme<Min>(frame, 0.0f, after_tile);
    };
    if (frame.window_elements() > 1 && try_without_keys(frame, on_floats)) return;
    with_extreme(frame.in_type, maximum, omit_nan,
                 [&](auto op, auto nan) { filter_extreme<decltype(op)>(frame, nan); });
}

}  // namespace gpufilt
