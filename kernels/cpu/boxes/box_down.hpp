// Sums, minima and maxima down the columns of a box, for a band of rows at a time.
//
// A band's windows share all of their rows but the first and the last few. Each is a suffix of the
// first ones, the shared rows, and a prefix of the last ones. The last prefix is kept as a block, which
// later stands for its rows among the shared ones. Many blocks are joined by van Herk's method.
#pragma once

#include "rows/bands.hpp"
#include "rows/reduce.hpp"

namespace gpufilt {

constexpr i64 kTallestBand = 8;

// The loops for one operation.
template <class T> struct Reduction {
    struct Band {
        const void *const *leaving, *const *entering;
        i64 shared_rows;  // These follow the leaving ones.
        const void* const* blocks;
        i64 block_count;
        T* new_block;  // May be null.
    };
    using OfBand = void (*)(const Band& band, T* const* out, i64 length);
    using OfRows = void (*)(const void* const* rows, i64 count, T* out, i64 length, Ahead ahead);
    struct Loops {
        OfRows of_rows;
        std::array<void (*)(const void* const* rows, i64 height, T* const* out, i64 length), 3>
            of_short_windows;  // Of 2 to 4 rows.
        OfBand of_band[2];     // For bands of 4 and 8 rows.
    };

    bool adds;
    OfRows of_lines;
    Loops (*loops_for)(const Bands<T>& bands);
};

template <class Op, class T> Reduction<T> reduction_of();

template <class T> class BoxColumns {
public:
    BoxColumns(const Frame& frame, const Tile& tile, const Reduction<T>& reduction, T nan);
    ~BoxColumns();

    // Sums do not depend on the tiling, if tiles start on multiples of this.
    static i64 period(const Frame& frame);

    // Fills the lines. Bands are taken in order.
    void reduce(i64 first);

    const i64 height;
    Bands<T> bands;

private:
    T* block(i64 index) const { return blocks_[index % (block_count_ + 1)]; }
    void list_blocks(i64 band);
    void join(T* into, const T* other) const;

    const Reduction<T>& reduction_;
    const typename Reduction<T>::Loops loops_;
    const i64 size_, block_count_;
    Rows<T> blocks_;
    std::vector<const void*> rows_, listed_;
};

}  // namespace gpufilt
