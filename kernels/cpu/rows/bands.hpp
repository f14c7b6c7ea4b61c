// For kernels that go down the columns and then along the rows, a band of rows at a time. The pass down
// reads the image where it lies and fills lines, which get their border afterwards.
#pragma once

#include <optional>

#include "rows/rows.hpp"

namespace gpufilt {

// Which rows are read in place: none, those of the kernel's own type, or also those of `with_loaded_type`.
enum class Reading { copies, own_type, widening };

template <class T> class Bands {
public:
    // A band needs `depth` input rows. The caller's loops may overrun those that are shorter than two vectors.
    Bands(const Frame& frame, const Tile& tile, i64 depth, i64 lines, Reading reading, T nan = kHighest<T>);
    ~Bands();

    // Calls body(the type that rows are in). Rows that the caller cannot load are converted copies.
    template <class F> auto with_row_type(F&& body) const {
        return ring_ ? body(T{}) : with_loaded_type<T>(frame_.in_type, body);
    }

    bool makes_copies() const { return ring_.has_value(); }

    // Makes the input rows from `top` on available. Row 0 is the first that the tile sees.
    void advance(i64 top) {
        if (ring_) ring_->advance(band_top_ = top, depth_);
    }
    void list_rows(i64 top, i64 count, const void** rows) const {
        if (ring_) return void(std::copy_n(ring_->rows() + (top - band_top_), count, rows));
        const i64 y = top_ + top;
        if (plane_ && y >= 0 && y + count <= frame_.y.length) return list_rows_of(frame_, plane_, y, count, rows);
        for (i64 i = 0; i < count; ++i) rows[i] = source_row(top + i);
    }
    Ahead ahead(i64 index) const {
        return Ahead::of(frame_.is_cached ? nullptr : source_row(index), size_of(frame_.in_type));
    }

    T* line(i64 index) const { return lines_[index] + lead_; }
    // Completes some lines after the pass down. `outside` is what that pass makes of a column of `fill`.
    void pad_lines(i64 index, i64 count, T outside) const {
        if (length == line_length) return;
        const auto for_lines = [&, start = line(index), pitch = lines_.pitch()](auto change) INLINED {
            for (T* own = start; own < start + count * pitch; own += pitch) change(own);
        };
        if (!margins_.are_filled) {
            for (const Margins::Move move : margins_.copied)
                for_lines([move](T* own) INLINED { own[move.to] = own[move.from]; });
            return;
        }
        const auto fill_at = [&](i64 x) INLINED { for_lines([&](T* own) INLINED { store(own + x, splat(outside)); }); };
        for (i64 x = first; x > 0; x -= kLanes<T>) fill_at(x - kLanes<T>);
        for (i64 x = first + length; x < line_length; x += kLanes<T>) fill_at(x);
    }

    const T fill;
    // The pass down takes `length` elements of the rows, into the lines from `first` on.
    const i64 line_length;
    i64 first = 0, length;
    i64 room_after = kLanes<T>;  // Elements that may be read beyond those.

private:
    const char* source_row(i64 index) const {
        const i64 y = source_index(top_ + index, frame_.y.length, frame_.border);
        return y < 0 || !plane_ ? outside_ : plane_ + frame_.row_offset(y);
    }

    const Frame& frame_;
    const Margins margins_;
    const i64 top_, depth_;
    const char *plane_, *outside_ = nullptr;
    Rows<T> lines_;
    std::optional<Ring<T>> ring_;
    std::optional<Rows<T>> fill_row_;
    i64 lead_ = 0, band_top_ = 0;
};

}  // namespace gpufilt
