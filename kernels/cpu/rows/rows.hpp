// Streams a tile's rows in and out, with the border and the type conversion applied on the way.
#pragma once

#include "base/convert.hpp"

namespace gpufilt {

// `count` elements that lie `from_step` apart, to lie `to_step` apart.
template <class T>
void copy_channel(const T* __restrict from, i64 from_step, T* __restrict to, i64 to_step, i64 count) {
    if (from_step == 1 && to_step == 1) return void(std::memcpy(to, from, count * sizeof(T)));
#pragma GCC unroll 4
    for (i64 i = 0; i < count; ++i) to[i * to_step] = from[i * from_step];
}

// Rows that are all inside the image, of which `origin` is row 0.
template <class T>
ALWAYS_INLINE void list_rows_of(const Frame& frame, const char* origin, i64 first, i64 count, const T** rows) {
    const auto row_at = [origin](i64 offset) {
        return static_cast<const T*>(static_cast<const void*>(origin + offset));
    };
    if (const i64* const offsets = frame.row_offsets)
        for (i64 i = 0; i < count; ++i) rows[i] = row_at(offsets[first + i]);
    else
        for (i64 i = 0, stride = frame.y.stride_bytes; i < count; ++i) rows[i] = row_at((first + i) * stride);
}

// What lies at each position of a row that has its halo. Pixels `begin` to `end` are inside the image.
struct Margins {
    Margins(const Frame& frame, i64 x, i64 outputs);

    struct Move {
        i64 to, from;
    };

    template <class T> void apply(T* __restrict row, T fill) const {
        for (const auto [at, source] : copied) row[at] = row[source];
        if (!are_filled) return;
        std::fill(row, row + begin * channels, fill);
        std::fill(row + end * channels, row + pixels * channels, fill);
    }

    i64 channels, left, pixels, begin, end;
    bool are_filled;
    std::vector<Move> copied, fetched;  // Elements from within this stretch of the row, and from elsewhere.
};

// The value beyond a constant border, as a kernel that works in T sees it.
template <class T> T fill_of(const Frame& frame, T nan, bool* is_nan = nullptr);

// Reads rows of a tile with its halo. Row 0 is the first that the tile's first output sees.
template <class T> class Reader {
public:
    // The caller's loops overrun rows shorter than `shortest_bytes`, so those are never read in place.
    Reader(const Frame& frame, const Tile& tile, T nan = kHighest<T>, i64 shortest_bytes = kSlackBytes);
    ~Reader();

    i64 length() const { return margins_.pixels * frame_.channels; }
    i64 planes() const { return i64(planes_.size()); }

    // Whether a position has no pixel behind it.
    bool row_is_outside(i64 plane, i64 row) const { return !source_row(plane, row); }
    bool column_is_outside(i64 x) const { return source_index(margins_.left + x, frame_.x.length, frame_.border) < 0; }

    void read(i64 plane, i64 row, T* to);
    Ahead ahead(i64 row, i64 plane = 0) const;

    // A pass down the columns may come before the border, and so read the image in place. It takes
    // rows from `view`, fills `direct_length()` elements from `direct_first()` on, and then calls `pad`.
    const T* view(i64 plane, i64 row, T* spare);
    bool has_in_place(i64 first, i64 count) const {
        return reads_in_place_ && planes_[0] && top_ + first >= 0 && top_ + first + count <= frame_.y.length;
    }
    void list_in_place(i64 first, i64 count, const T** rows) const {
        const T* const origin =
            reinterpret_cast<const T*>(planes_[0]) + (margins_.left + margins_.begin) * frame_.channels;
        list_rows_of(frame_, reinterpret_cast<const char*>(origin), top_ + first, count, rows);
    }
    bool needs_spare_rows() const { return !reads_in_place_ || frame_.border >= Border::constant; }
    const Margins& margins() const { return margins_; }
    i64 direct_first() const { return reads_in_place_ ? margins_.begin * frame_.channels : 0; }
    i64 direct_length() const { return reads_in_place_ ? (margins_.end - margins_.begin) * frame_.channels : length(); }
    template <class U> void pad(U* row, U fill) const {
        if (reads_in_place_) margins_.apply(row, fill);
    }
    T fill() const { return fill_; }

    bool saw_nan = false;

private:
    const char* source_row(i64 plane, i64 row) const;

    const Frame& frame_;
    const Loader<T> load_;
    const T nan_;
    T fill_;
    const std::vector<const char*> planes_;
    const i64 top_;
    const Margins margins_;
    bool reads_in_place_;
};

// The latest `depth` rows of each plane of the window: whole ones, or views.
template <class T> class Ring {
public:
    Ring(const Frame& frame, const Tile& tile, i64 depth, bool in_place = false, T nan = kHighest<T>,
         i64 shortest_bytes = kSlackBytes);
    ~Ring();

    // Makes rows [first, first + count) available; `first` never goes back.
    void advance(i64 first, i64 count);

    const T* const* rows(i64 plane = 0) const { return &order_[2 * depth_ * plane + first_slot_]; }
    const T* at(Offset offset, i64 channels) const { return rows(offset.plane)[offset.y] + offset.x * channels; }

    Reader<T> reader;

private:
    const i64 depth_;
    const bool in_place_;
    Rows<T> rows_;
    std::vector<const T*> order_;  // Twice around, so that any window of rows is contiguous here.
    i64 first_slot_ = 0, next_ = 0;
};

// Takes a tile's output rows: fill `line(row)`, then `commit(row)`.
template <class T> class Writer {
public:
    // The caller's loops overrun lines shorter than `shortest_bytes`, so those go through scratch.
    Writer(const Frame& frame, const Tile& tile, i64 cost, i64 lines = 1, i64 shortest_bytes = kSlackBytes);

    T* line(i64 row) const { return in_place_ ? reinterpret_cast<T*>(target(row)) : scratch_[row & (lines_ - 1)]; }

    void commit(i64 row) const {
        if (in_place_) report();
        else write(row, line(row));
    }

    void commit(i64 first, i64 stop) const {
        if (in_place_) return report(stop - first);
        for (i64 row = first; row < stop; ++row) write(row, line(row));
    }

    // From a row of the result's own type.
    void copy(i64 row, const void* values) const {
        std::memcpy(target(row), values, length * element_bytes_);
        report();
    }

    void write(i64 row, const T* values) const {
        store_(values, target(row), length);
        report();
    }

    const i64 length;

private:
    char* target(i64 row) const { return first_ + (offsets_ ? offsets_[row] : row * row_bytes_); }

    void report(i64 rows = 1) const {
        if ((unreported_ += rows * cost_) >= kUnreported) checkpoint(std::exchange(unreported_, 0));
    }

    static constexpr i64 kUnreported = 1 << 18;
    mutable i64 unreported_ = 0;
    const Storer<T> store_;
    const i64 element_bytes_, row_bytes_;
    const i64* const offsets_;
    char* const first_;
    const bool in_place_;
    const i64 cost_, lines_;  // `lines_` is a power of two.
    Rows<T> scratch_;
};

}  // namespace gpufilt
