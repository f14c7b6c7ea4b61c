// The mean over a box of unsigned 8- or 16-bit values, and the variance of bytes, from exact sums and at a
// cost that does not grow with the box. Sums run down the columns, and along a row a window is the difference of two
// prefix sums. Those may wrap round, which the difference undoes.
#include "base/kernels.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr int kSumLanes = kLanes<u32>;

template <class Stored>
void slide_sums(const Stored* entering, const Stored* leaving, u32* sums, i64 length, Ahead ahead) {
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

// The rows that enter and leave the windows, as those move down.
template <class Stored> class SlidingFilter : public BandFilter {
public:
    SlidingFilter(const Frame& frame, const Tile& tile)
        : frame_(frame), tile_(tile), reader_(frame, tile, 0, 2 * kVectorBytes), spare_(3, reader_.length()) {}

    bool filter_band(i64 first, i64 stop) final {
        const i64 size = frame_.y.size;
        for (i64 y = first ? first : 1 - size; y < stop; ++y) {
            const Stored* const leaving = y > 0 ? reader_.view(0, y - 1, spare_[0]) : spare_[2];
            slide(reader_.view(0, y + size - 1, spare_[1]), leaving, reader_.ahead(y + size + 1));
            if (y >= 0) finish_row(y);
        }
        return true;
    }

protected:
    virtual void slide(const Stored* entering, const Stored* leaving, Ahead ahead) = 0;
    virtual void finish_row(i64 y) = 0;

    // Room for a pixel of zeros before a row of prefix sums.
    i64 lead() const { return round_up(frame_.channels, kSumLanes); }

    const Frame& frame_;
    const Tile tile_;
    Reader<Stored> reader_;

private:
    Rows<Stored> spare_;
};

template <class Stored, class T> class RunningMean : public SlidingFilter<Stored> {
public:
    RunningMean(const Frame& frame, const Tile& tile, T offset)
        : SlidingFilter<Stored>(frame, tile), offset_(offset), writer_(frame, tile, 8),
          rows_(2, this->lead() + this->reader_.length()) {}

private:
    void slide(const Stored* entering, const Stored* leaving, Ahead ahead) override {
        slide_sums(entering, leaving, rows_[0] + this->reader_.direct_first(), this->reader_.direct_length(), ahead);
    }

    void finish_row(i64 y) override {
        const Frame& frame = this->frame_;
        const Tile& tile = this->tile_;
        u32 *const sums = rows_[0], *const totals = rows_[1] + this->lead();
        const u32 *const before = totals - frame.channels, *const after = before + frame.x.size * frame.channels;
        this->reader_.pad(sums, u32(0));
        accumulate(sums, totals, this->reader_.length(), frame.channels);
        const i64 height = frame.border == Border::shrink ? frame.y.inside(tile.y + y) : frame.y.size;
        T* const out = writer_.line(y);
        average(before, after, T(height * frame.x.size), offset_, out, writer_.length);
        for_shrunk_windows(frame, tile.x, tile.pixels, [&](i64 x, i64 width) {
            for (i64 at = x * frame.channels; at < (x + 1) * frame.channels; ++at)
                out[at] = T(after[at] - before[at]) / T(height * width) + offset_;
        });
        writer_.commit(y);
    }

    const T offset_;
    const Writer<T> writer_;
    Rows<u32> rows_;
};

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

class RunningVariance : public SlidingFilter<u8> {
public:
    RunningVariance(const Frame& frame, const Tile& tile, bool root)
        : SlidingFilter(frame, tile), root_(root), writer_(frame, tile, 12), columns_(2, reader_.length()),
          totals_(2, lead() + reader_.length()) {}

private:
    void slide(const u8* entering, const u8* leaving, Ahead) override {
        const i64 first = reader_.direct_first();
        slide_with_squares(entering, leaving, columns_[0] + first, columns_[1] + first, reader_.direct_length());
    }

    void finish_row(i64 y) override {
        const i64 channels = frame_.channels, before = lead() - channels;
        for (const int i : {0, 1}) {
            reader_.pad(columns_[i], u32(0));
            accumulate(columns_[i], totals_[i] + lead(), reader_.length(), channels);
        }
        spread(totals_[0] + before, totals_[1] + before, frame_.x.size * channels, u32(frame_.y.size * frame_.x.size),
               root_, writer_.line(y), writer_.length);
        writer_.commit(y);
    }

    const bool root_;
    const Writer<float> writer_;
    Rows<u32> columns_, totals_;
};

}  // namespace

std::optional<Method> variance_by_running_sums(const Frame& frame, bool root) {
    if (frame.in_type != Type::u8 || frame.fill != 0 || frame.y.size * frame.x.size * 255 * 255 > kHighest<i32>)
        return {};
    return method_of<RunningVariance>(frame, {strip_pixels(frame, 16, sizeof(u32)), 1, 12}, root);
}

std::optional<Method> mean_by_running_sums(const Frame& frame, double offset, bool precise) {
    const i64 largest = frame.in_type == Type::u8 ? 255 : 65535;
    if (frame.in_type != Type::u8 && frame.in_type != Type::u16) return {};
    if (frame.fill != 0 || frame.y.size * frame.x.size * largest > kHighest<i32>) return {};
    const Tiling tiling{strip_pixels(frame, 16, sizeof(u32)), 1, 8};
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        if (frame.in_type == Type::u8) return method_of<RunningMean<u8, T>>(frame, tiling, T(offset));
        return method_of<RunningMean<u16, T>>(frame, tiling, T(offset));
    });
}

}  // namespace gpufilt
