// Ranks of 8-bit values over a box, in constant time per pixel (Perreault and Hebert). Histograms
// have 16 coarse bins of 16 fine ones and are kept cumulative, so a search is one comparison.
#include <memory>

#include "base/kernels.hpp"
#include "rows/rows.hpp"

namespace gpufilt {
namespace {

constexpr int kBins = 16;

template <class Count> struct alignas(kBins * sizeof(Count)) Bins {
    static constexpr int bytes = std::min<int>(kVectorBytes, kBins * sizeof(Count)), lanes = bytes / sizeof(Count),
                         parts = kBins / lanes;
    Vec<Count, bytes> part[parts];

    ALWAYS_INLINE void operator+=(const Bins& other) {
        unrolled<parts>([&](int i) INLINED { part[i] += other.part[i]; });
    }
    ALWAYS_INLINE void exchange(const Bins& entering, const Bins& leaving) {
        unrolled<parts>([&](int i) INLINED { part[i] += entering.part[i] - leaving.part[i]; });
    }
    ALWAYS_INLINE Count operator[](int bin) const {
        Count count;
        std::memcpy(&count, reinterpret_cast<const char*>(part) + bin * sizeof(Count), sizeof count);
        return count;
    }
    // The first bin whose cumulative count exceeds `rank`.
    ALWAYS_INLINE int find(Count rank) const {
        u64 above = 0;
        unrolled<parts>([&](int i) INLINED { above |= byte_mask(part[i] > rank) << i * bytes; });
        return __builtin_ctzll(above) / sizeof(Count);
    }
};

template <class Count> struct Steps {
    Bins<Count> from[kBins + 1];  // Ones from bin i on; the last has none.
    Steps() {
        for (int i = 0; i <= kBins; ++i)
            for (int bin = 0; bin < kBins; ++bin)
                from[i].part[bin / Bins<Count>::lanes][bin % Bins<Count>::lanes] = bin >= i;
    }
};

// One channel's histograms, for each column of a tile.
template <class Count> class Columns {
public:
    Columns(i64 count, i64 size) : count_(count), size_(size), bins_(kBins + 1, count + 1) {}

    template <bool Leaving> void shift(const u8* entering, const u8* leaving, i64 stride) {
        const Bins<Count>* const steps = steps_.from;
        Bins<Count>* const fine = bins_[0] + 1;
        Bins<Count>* const coarse = bins_[kBins] + 1;
        const i64 pitch = bins_.pitch(), count = count_;
        for (i64 x = 0; x < count; ++x) {
            const unsigned in = entering[x * stride], out = Leaving ? leaving[x * stride] : 256;
            coarse[x].exchange(steps[in >> 4], steps[out >> 4]);
            fine[(in >> 4) * pitch + x] += steps[in & 15];
            if (Leaving) fine[(out >> 4) * pitch + x].exchange(Bins<Count>{}, steps[out & 15]);
        }
    }

    // Calls visit(x, coarse histogram, fine histogram of a coarse bin) along a row. A fine
    // histogram is brought up to date only when asked for.
    template <class Visit> ALWAYS_INLINE void sweep(i64 pixels, Visit&& visit) const {
        const i64 size = size_, pitch = bins_.pitch();
        const Bins<Count>* const fine_columns = bins_[0] + 1;  // Column -1 is empty.
        const Bins<Count>* const coarse_columns = bins_[kBins] + 1;
        Bins<Count> coarse{}, fine[kBins];
        i64 updated[kBins];
        std::fill_n(updated, kBins, -size - 2);
        for (i64 x = 0; x < size - 1; ++x) coarse += coarse_columns[x];
        for (i64 x = 0; x < pixels; ++x) {
            coarse.exchange(coarse_columns[x + size - 1], coarse_columns[x - 1]);
            visit(x, coarse, [&](int bin) INLINED -> const Bins<Count>& {
                const Bins<Count>* columns = fine_columns + bin * pitch;
                Bins<Count> sum{};
                if (2 * (x - updated[bin]) > size) {
                    for (i64 i = x; i < x + size; ++i) sum += columns[i];
                } else {
                    sum = fine[bin];
                    for (i64 i = updated[bin]; i < x; ++i) sum.exchange(columns[i + size], columns[i]);
                }
                updated[bin] = x;
                return fine[bin] = sum;
            });
        }
    }

private:
    const i64 count_, size_;
    Rows<Bins<Count>> bins_;
    const Steps<Count> steps_;
};

template <class Count, class Out, class Row> void filter_tile(const Frame& frame, const Tile& tile, Row&& filter_row) {
    const i64 channels = frame.channels, height = frame.y.size;
    Ring<u8> ring(frame, tile, height + 1);
    const Writer<Out> writer(frame, tile, 64);
    std::vector<std::unique_ptr<Columns<Count>>> columns;
    for (i64 c = 0; c < channels; ++c)
        columns.push_back(std::make_unique<Columns<Count>>(frame.x.span(tile.pixels), frame.x.size));
    ring.advance(0, height);
    for (i64 i = 0; i < height; ++i)
        for (i64 c = 0; c < channels; ++c) columns[c]->template shift<false>(ring.rows()[i] + c, nullptr, channels);
    for (i64 y = 0; y < tile.rows; ++y) {
        if (y) ring.advance(y - 1, height + 1);
        const u8* centre = ring.rows()[frame.y.before + (y > 0)] + frame.x.before * channels;
        for (i64 c = 0; c < channels; ++c) {
            if (y) columns[c]->template shift<true>(ring.rows()[height] + c, ring.rows()[0] + c, channels);
            filter_row(*columns[c], tile.pixels, centre + c, writer.line(y) + c);
        }
        writer.commit(y);
    }
}

template <class Count> void filter(const Frame& frame, const i64* wanted, double scale) {
    const i64 channels = frame.channels;
    const Tiling tiling{std::max<i64>(512 / channels, 4 * frame.x.size), 1, 64};
    if (wanted) {
        const Count rank = Count(*wanted);
        for_tiles(frame, tiling, [&](const Tile& tile) {
            filter_tile<Count, u8>(frame, tile, [=](const Columns<Count>& columns, i64 pixels, const u8*, u8* out) {
                columns.sweep(pixels, [=](i64 x, const Bins<Count>& coarse, auto&& fine) INLINED {
                    const int bin = coarse.find(rank);
                    out[x * channels] = u8(bin * kBins + fine(bin).find(Count(rank - (bin ? coarse[bin - 1] : 0))));
                });
            });
        });
        return;
    }
    const double total = double(frame.window_elements());
    for_tiles(frame, tiling, [&](const Tile& tile) {
        filter_tile<Count, double>(
            frame, tile, [=](const Columns<Count>& columns, i64 pixels, const u8* centre, double* out) {
                columns.sweep(pixels, [=](i64 x, const Bins<Count>& coarse, auto&& fine) INLINED {
                    const int value = centre[x * channels], bin = value >> 4;
                    const Bins<Count>& counts = fine(bin);
                    out[x * channels] = double(coarse[bin] - counts[kBins - 1] + counts[value & 15]) * scale / total;
                });
            });
    });
}

}  // namespace

void histogram_rank(const Frame& frame, const i64* rank, double scale) {
    if (frame.window_elements() <= kHighest<i16>) filter<i16>(frame, rank, scale);
    else filter<i32>(frame, rank, scale);
}

}  // namespace gpufilt
