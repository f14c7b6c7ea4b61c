// Streams a tile's rows in and out, with the border and the type conversion applied on the way.
#pragma once

#include "convert.hpp"

namespace gpufilt {

// Reads rows of a tile with its halo. Row 0 is the first that the tile's first output sees.
template <class T> class Reader {
public:
    Reader(const Frame& frame, const Tile& tile, T nan = kHighest<T>)
        : frame_(frame), load_(loader_for<T>(frame.in_type)), nan_(nan), planes_(source_planes(frame, tile.plane)),
          top_(frame.y.first_input(tile.y)), left_(frame.x.first_input(tile.x)), pixels_(frame.x.span(tile.pixels)),
          begin_(std::clamp<i64>(-left_, 0, pixels_)), end_(std::clamp<i64>(frame.x.length - left_, begin_, pixels_)) {
        if constexpr (std::is_floating_point_v<T>) fill_ = T(frame.fill);
        else saw_nan = load_(reinterpret_cast<const char*>(&frame.fill_bits), &fill_, 1, nan);
        const i64 channels = frame.channels;
        for (i64 x = begin_ ? 0 : end_; x < pixels_; x = x + 1 == begin_ ? end_ : x + 1) {
            const i64 source = source_index(left_ + x, frame.x.length, frame.border), at = source - left_;
            for (i64 c = 0; c < channels; ++c) {
                if (source < 0) filled_.push_back(x * channels + c);
                else if (at >= begin_ && at < end_) copied_.push_back({x * channels + c, at * channels + c});
                else fetched_.push_back({x * channels + c, source * channels + c});
            }
        }
    }

    i64 length() const { return pixels_ * frame_.channels; }
    i64 planes() const { return i64(planes_.size()); }

    // Whether a position has no pixel behind it.
    bool row_is_outside(i64 plane, i64 row) const { return !source_row(plane, row); }
    bool column_is_outside(i64 x) const { return source_index(left_ + x, frame_.x.length, frame_.border) < 0; }

    void read(i64 plane, i64 row, T* to) {
        const char* from = source_row(plane, row);
        if (!from) {
            std::fill_n(to, length(), fill_);
            return;
        }
        const i64 channels = frame_.channels, bytes = size_of(frame_.in_type);
        if (end_ > begin_)
            saw_nan |= load_(from + (left_ + begin_) * channels * bytes, to + begin_ * channels, (end_ - begin_) * channels, nan_);
        for (const auto [at, source] : copied_) to[at] = to[source];
        for (const auto [at, source] : fetched_) saw_nan |= load_(from + source * bytes, to + at, 1, nan_);
        for (const i64 at : filled_) to[at] = fill_;
    }

    bool saw_nan = false;

private:
    struct Move {
        i64 to, from;
    };

    const char* source_row(i64 plane, i64 row) const {
        const i64 y = source_index(top_ + row, frame_.y.length, frame_.border);
        return y < 0 || !planes_[plane] ? nullptr : planes_[plane] + y * frame_.y.stride_bytes;
    }

    const Frame& frame_;
    const Loader<T> load_;
    const T nan_;
    T fill_;
    const std::vector<const char*> planes_;
    const i64 top_, left_, pixels_, begin_, end_;
    std::vector<Move> copied_, fetched_;
    std::vector<i64> filled_;
};

// The latest `depth` rows of each plane of the window.
template <class T> class Ring {
public:
    Ring(const Frame& frame, const Tile& tile, i64 depth, T nan = kHighest<T>)
        : reader(frame, tile, nan), depth_(depth), rows_(depth * reader.planes(), reader.length()),
          order_(2 * depth * reader.planes()) {
        for (std::size_t i = 0; i < order_.size(); ++i) order_[i] = rows_[i / (2 * depth) * depth + i % depth];
    }

    // Makes rows [first, first + count) available; `first` never goes back.
    void advance(i64 first, i64 count) {
        first_slot_ = first % depth_;
        for (next_ = std::max(next_, first); next_ < first + count; ++next_)
            for (i64 plane = 0; plane < reader.planes(); ++plane) reader.read(plane, next_, rows(plane)[next_ - first]);
    }

    T* const* rows(i64 plane = 0) const { return &order_[2 * depth_ * plane + first_slot_]; }
    const T* at(Offset offset, i64 channels) const { return rows(offset.plane)[offset.y] + offset.x * channels; }

    Reader<T> reader;

private:
    const i64 depth_;
    Rows<T> rows_;
    std::vector<T*> order_;  // Twice around, so that any window of rows is contiguous here.
    i64 first_slot_ = 0, next_ = 0;
};

// Takes a tile's output rows: fill `line(row)`, then `commit(row)`.
template <class T> class Writer {
public:
    Writer(const Frame& frame, const Tile& tile, i64 cost, i64 lines = 1)
        : length(tile.pixels * frame.channels), store_(storer_for<T>(frame.out_type)),
          row_bytes_(frame.x.out_length * frame.channels * size_of(frame.out_type)),
          first_(frame.out + (tile.plane * frame.y.out_length + tile.y) * row_bytes_ +
                 tile.x * frame.channels * size_of(frame.out_type)),
          // Loops overrun short rows, so those go through scratch.
          in_place_(is_stored_as<T>(frame.out_type) && length * i64(sizeof(T)) >= kSlackBytes),
          cost_(cost * length), lines_(lines), scratch_(in_place_ ? 0 : lines, length) {}

    T* line(i64 row) const { return in_place_ ? reinterpret_cast<T*>(first_ + row * row_bytes_) : scratch_[row & (lines_ - 1)]; }

    void commit(i64 row) const {
        if (in_place_) checkpoint(cost_);
        else write(row, line(row));
    }

    void write(i64 row, const T* values) const {
        store_(values, first_ + row * row_bytes_, length);
        checkpoint(cost_);
    }

    const i64 length;

private:
    const Storer<T> store_;
    const i64 row_bytes_;
    char* const first_;
    const bool in_place_;
    const i64 cost_, lines_;  // `lines_` is a power of two.
    Rows<T> scratch_;
};

}  // namespace gpufilt
