// For kernels that rearrange each row before they use it.
#pragma once

#include "rows/rows.hpp"

namespace gpufilt {

// The latest rows of each plane of the window, with `length` elements each.
template <class T> class CopiedRows {
public:
    CopiedRows(const Frame& frame, const Tile& tile, i64 length)
        : reader_(frame, tile), depth_(frame.y.size), rows_(depth_ * reader_.planes() + 1, length) {}

    // Makes the window of output row y available. `prepare(row as read, row to keep)` gets each new one.
    template <class F> void advance(i64 y, F&& prepare) {
        T* const spare = rows_[depth_ * reader_.planes()];
        for (top_ = y; next_ < y + depth_; ++next_)
            for (i64 plane = 0; plane < reader_.planes(); ++plane) {
                reader_.read(plane, next_, spare);
                prepare(static_cast<const T*>(spare), rows_[plane * depth_ + next_ % depth_]);
            }
    }

    // `line` counts the window's rows, plane after plane.
    const T* operator[](i64 line) const { return rows_[line - line % depth_ + (top_ + line) % depth_]; }

private:
    Reader<T> reader_;
    const i64 depth_;
    Rows<T> rows_;
    i64 top_ = 0, next_ = 0;
};

}  // namespace gpufilt
