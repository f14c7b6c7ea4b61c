// For kernels that take whole 2-D windows. They read the image in place where they can, and the few outputs at
// either end of a row come from a short copy with its border.
#pragma once

#include "base/methods.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {

constexpr int kPatchRows = 4;

// Some rows of results, and the rows of their windows. Output x sees the pixels from x on.
template <class T, class Stored = T> struct Patch {
    const Stored* const* rows;
    T* const* out;
    i64 length;          // The kernel may overrun it by a vector, if it is shorter than that.
    const Ahead* ahead;  // For each row, or null.
};

// A vector of 3 x 3 windows in each row of a patch.
template <class T, class Stored> struct Threes {
    // The windows' pixels in one of the patch's input rows, and in one of their three columns.
    ALWAYS_INLINE Vec<T> tap(int row, int column) const { return load_as<T, Stored>(rows[row], at[column]); }
    ALWAYS_INLINE void put(int row, Vec<T> results) const { store(out[row] + at[0], results); }

    const Stored* rows[kPatchRows + 2];
    T* out[kPatchRows];
    i64 at[3];
};

// Calls body(threes) along a patch.
template <class T, class Stored, class F>
ALWAYS_INLINE void for_threes(const Patch<T, Stored>& patch, i64 channels, F&& body) {
    Threes<T, Stored> threes;
    unrolled<kPatchRows + 2>([&](int row) INLINED { threes.rows[row] = patch.rows[row]; });
    unrolled<kPatchRows>([&](int row) INLINED { threes.out[row] = patch.out[row]; });
    const Ahead* const ahead = patch.ahead;
    for_aligned_vectors(threes.out[0], patch.length, [&](i64 x) INLINED {
        if (ahead) unrolled<kPatchRows>([&](int row) INLINED { ahead[row].template fetch<T, 1>(x); });
        // There are registers for each row and each column, but not for each of their sums.
        unrolled<3>([&](int column) INLINED { threes.at[column] = opaque(x + column * channels); });
        body(threes);
    });
}

template <class T, class Stored = T> class PatchFilter : public BandFilter {
public:
    PatchFilter(const Frame& frame, const Tile& tile, i64 cost, Stored nan = kHighest<Stored>);
    ~PatchFilter() override;

    bool filter_band(i64 first, i64 stop) final;

protected:
    struct Patches {
        const Patch<T, Stored>*first, *last;

        const Patch<T, Stored>* begin() const { return first; }
        const Patch<T, Stored>* end() const { return last; }
    };

    virtual void filter(Patches patches) = 0;

    const Frame& frame_;
    bool gives_up_at_nan_ = false;  // Of which keys were made.

private:
    // The outputs at one end of the rows. Their windows start at `start` of the image's own pixels.
    struct End {
        i64 first_output, outputs, start, inside;
        i64 lead;  // Border elements before those.
        std::vector<Margins::Move> border;
        std::vector<const Stored*> rows;
    };

    void add_end(i64 first_output, i64 outputs, i64 first_copy);
    void copy_end(const End& end, i64 depth);

    const Writer<T> writer_;
    const i64 depth_, halo_;
    const bool in_place_;
    Ring<Stored> ring_;
    i64 left_ = 0, middle_;
    std::vector<End> ends_;
    std::vector<const Stored*> rows_;
    Rows<Stored> copies_;
    Rows<T> beyond_;
};

}  // namespace gpufilt
