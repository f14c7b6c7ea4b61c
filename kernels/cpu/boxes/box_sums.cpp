// The mean over a box of unsigned 8- or 16-bit values, and the variance of bytes, from exact sums and at a
// cost that does not grow with the box. Sums run down the columns, and along a row a window is the difference of two
// prefix sums. Those may wrap round, which the difference undoes.
#include "base/kernels.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr int kSumLanes = kLanes<u32>;

template <class Stored> void slide(const Stored* entering, const Stored* leaving, u32* sums, i64 length, Ahead ahead) {
    i64 x = 0;
    for (; x + 4 * kSumLanes <= length; x += 4 * kSumLanes) {
        ahead.fetch<u32, 2>(x);
        unrolled<4>([&](int v) INLINED {
            const i64 at = x + v * kSumLanes;
            store(sums + at, load(sums + at) + Vec<u32>(load_widened(entering + at) - load_widened(leaving + at)));
        });
    }
    for (; x + kSumLanes <= length; x += kSumLanes)
        store(sums + x, load(sums + x) + Vec<u32>(load_widened(entering + x) - load_widened(leaving + x)));
    for (; x < length; ++x) sums[x] += u32(entering[x] - leaving[x]);
}

// Within a vector, each lane adds the lanes 1, 2, 4... pixels before it, and then the last pixel of the vector before.
template <int Steps> void accumulate_lanes(const u32* values, u32* totals, i64 length, u32 channels) {
    Vec<u32> lane, last, total{};
    for (int i = 0; i < kSumLanes; ++i) lane[i] = i, last[i] = kSumLanes - channels + i % channels;
    for (i64 x = 0; x < length; x += kSumLanes) {
        Vec<u32> own = load(values + x);
        unrolled<Steps>([&](int step) INLINED {
            const u32 distance = channels << step;
            own = lane >= distance ? own + permuted(own, lane - distance) : own;
        });
        store(totals + x, total = own + permuted(total, last));
    }
}

// For vectors of two groups. Shifts within a group take less time than permutations, and only a sum is carried from
// vector to vector.
template <class V> void accumulate_grey(const u32* values, u32* totals, i64 length) {
    V carried{};
    for (i64 x = 0; x < length; x += kSumLanes) {
        V own = load(values + x);
        own += V(Vec<u64>(own) << 32);
        own += shuffled<8, 8, 1, 1, 12, 12, 5, 5>(own, V{});
        const V halves = shuffled<3, 3, 3, 3, 7, 7, 7, 7>(own, own);
        const V swapped = shuffled<4, 5, 6, 7, 0, 1, 2, 3>(halves, halves);
        store(totals + x, own + shuffled<8, 9, 10, 11, 4, 5, 6, 7>(swapped, V{}) + carried);
        carried += in_register(halves + swapped);
    }
}

template <class V = Vec<u32>> void accumulate(const u32* values, u32* totals, i64 length, i64 channels) {
    if (!kHasPermutations) {
        for (i64 channel = 0; channel < channels; ++channel) {
            u32 total = 0;
            for (i64 x = channel; x < length; x += channels) totals[x] = total += values[x];
        }
        return;
    }
    if constexpr (sizeof(V) == 2 * kGroupBytes)
        if (channels == 1) return accumulate_grey<V>(values, totals, length);
    if (channels * 8 < kSumLanes) return accumulate_lanes<4>(values, totals, length, u32(channels));
    if (channels * 4 < kSumLanes) return accumulate_lanes<3>(values, totals, length, u32(channels));
    if (channels * 2 < kSumLanes) return accumulate_lanes<2>(values, totals, length, u32(channels));
    if (channels <= kSumLanes) return accumulate_lanes<1>(values, totals, length, u32(channels));
    for (i64 x = 0; x < length; x += kSumLanes) store(totals + x, load(values + x) + load(totals + x - channels));
}

template <class T> void average(const u32* before, const u32* after, T count, T offset, T* out, i64 length) {
    using Sums = typename VectorOf<u32, kLanes<T> * 4>::unaligned;
    const Divisor<T> by(count);
    for_blocks<4 * kLanes<T>>(length, [&](i64 x) INLINED {
        unrolled<4>([&](int v) INLINED {
            const i64 at = x + v * kLanes<T>;
            const auto sums = Vec<i32, sizeof(Sums)>(*reinterpret_cast<const Sums*>(after + at) -
                                                     *reinterpret_cast<const Sums*>(before + at));
            store(out + at, by.of_finite(as_reals<T>(sums)) + offset);
        });
    });
}

template <class Stored, class T> void filter_tile(const Frame& frame, const Tile& tile, T offset) {
    Reader<Stored> reader(frame, tile);
    const Writer<T> writer(frame, tile, 8);
    const i64 size = frame.y.size, channels = frame.channels, lead = round_up(channels, kSumLanes);
    const bool shrink = frame.border == Border::shrink;
    Rows<Stored> spare(3, reader.length());
    Rows<u32> rows(2, lead + reader.length());
    u32 *const sums = rows[0], *const totals = rows[1] + lead;
    const u32 *const before = totals - channels, *const after = before + frame.x.size * channels;
    for (i64 y = 1 - size; y < tile.rows; ++y) {
        const Stored* leaving = y > 0 ? reader.view(0, y - 1, spare[0]) : spare[2];
        slide(reader.view(0, y + size - 1, spare[1]), leaving, sums + reader.direct_first(), reader.direct_length(),
              reader.ahead(y + size + 1));
        if (y < 0) continue;
        reader.pad(sums, u32(0));
        accumulate(sums, totals, reader.length(), channels);
        const i64 height = shrink ? frame.y.inside(tile.y + y) : size;
        T* const out = writer.line(y);
        average(before, after, T(height * frame.x.size), offset, out, writer.length);
        for_shrunk_windows(frame, tile.x, tile.pixels, [&](i64 x, i64 width) {
            for (i64 at = x * channels; at < (x + 1) * channels; ++at)
                out[at] = T(after[at] - before[at]) / T(height * width) + offset;
        });
        writer.commit(y);
    }
}

void slide_with_squares(const u8* __restrict entering, const u8* __restrict leaving, u32* __restrict sums,
                        u32* __restrict squares, i64 length) {
    for (i64 x = 0; x < length; ++x) {
        const i16 rise = i16(entering[x] - leaving[x]), both = i16(entering[x] + leaving[x]);
        sums[x] += rise, squares[x] += rise * both;
    }
}

// About the whole number nearest to the mean, the sums are still exact, and hardly cancel.
void spread(const u32* sums, const u32* squares, i64 width, u32 count, bool root, float* out, i64 length) {
    const float share = 1.0f / float(count);
    for_blocks<kSumLanes>(length, [&](i64 x) INLINED {
        const Vec<u32> sum = load(sums + width + x) - load(sums + x);
        const Vec<u32> centre =
            Vec<u32>(__builtin_convertvector(as_reals<float>(Vec<i32>(sum)) * share + 0.5f, Vec<i32>));
        const Vec<u32> rest = sum - centre * count;
        const Vec<u32> scatter = load(squares + width + x) - load(squares + x) - centre * (sum + rest);
        const Vec<float> offset = as_reals<float>(Vec<i32>(rest)) * share;
        const Vec<float> variance = as_reals<float>(Vec<i32>(scatter)) * share - offset * offset;
        store(out + x, root ? square_root<float>(variance) : variance);
    });
}

void spread_tile(const Frame& frame, const Tile& tile, bool root) {
    Reader<u8> reader(frame, tile);
    const Writer<float> writer(frame, tile, 12);
    const i64 size = frame.y.size, channels = frame.channels, lead = round_up(channels, kSumLanes),
              first = reader.direct_first();
    Rows<u8> spare(3, reader.length());
    Rows<u32> columns(2, reader.length()), totals(2, lead + reader.length());
    for (i64 y = 1 - size; y < tile.rows; ++y) {
        const u8* leaving = y > 0 ? reader.view(0, y - 1, spare[0]) : spare[2];
        slide_with_squares(reader.view(0, y + size - 1, spare[1]), leaving, columns[0] + first, columns[1] + first,
                           reader.direct_length());
        if (y < 0) continue;
        for (const int i : {0, 1})
            reader.pad(columns[i], u32(0)), accumulate(columns[i], totals[i] + lead, reader.length(), channels);
        spread(totals[0] + lead - channels, totals[1] + lead - channels, frame.x.size * channels,
               u32(size * frame.x.size), root, writer.line(y), writer.length);
        writer.commit(y);
    }
}

}  // namespace

bool try_variance_by_running_sums(const Frame& frame, bool root) {
    if (frame.in_type != Type::u8 || frame.fill != 0 || frame.y.size * frame.x.size * 255 * 255 > kHighest<i32>)
        return false;
    for_tiles(frame, {strip_pixels(frame, 16, sizeof(u32)), 1, 12},
              [&](const Tile& tile) { spread_tile(frame, tile, root); });
    return true;
}

bool try_mean_by_running_sums(const Frame& frame, double offset, bool precise) {
    const i64 largest = frame.in_type == Type::u8 ? 255 : 65535;
    if (frame.in_type != Type::u8 && frame.in_type != Type::u16) return false;
    if (frame.fill != 0 || frame.y.size * frame.x.size * largest > kHighest<i32>) return false;
    with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        return for_tiles(frame, {strip_pixels(frame, 16, sizeof(u32)), 1, 8}, [&](const Tile& tile) {
            if (frame.in_type == Type::u8) filter_tile<u8>(frame, tile, T(offset));
            else filter_tile<u16>(frame, tile, T(offset));
        });
    });
    return true;
}

}  // namespace gpufilt
