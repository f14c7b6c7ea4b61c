#include "rows.hpp"

namespace gpufilt {

template <class T> Reader<T>::Reader(const Frame& frame, const Tile& tile, T nan)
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
    reads_in_place_ =
        is_read_as<T>(frame.in_type) && fetched_.empty() && (end_ - begin_) * channels * i64(sizeof(T)) >= kSlackBytes;
}

template <class T> Reader<T>::~Reader() = default;

template <class T> const char* Reader<T>::source_row(i64 plane, i64 row) const {
    const i64 y = source_index(top_ + row, frame_.y.length, frame_.border);
    return y < 0 || !planes_[plane] ? nullptr : planes_[plane] + y * frame_.y.stride_bytes;
}

template <class T> void Reader<T>::read(i64 plane, i64 row, T* to) {
    const char* from = source_row(plane, row);
    if (!from) {
        std::fill_n(to, length(), fill_);
        return;
    }
    const i64 channels = frame_.channels, bytes = size_of(frame_.in_type);
    if (end_ > begin_)
        saw_nan |=
            load_(from + (left_ + begin_) * channels * bytes, to + begin_ * channels, (end_ - begin_) * channels, nan_);
    for (const auto [at, source] : fetched_) saw_nan |= load_(from + source * bytes, to + at, 1, nan_);
    apply_border(to, fill_);
}

template <class T> Ahead Reader<T>::ahead(i64 row, i64 plane) const {
    const char* const from = source_row(plane, row);
    const int bytes = size_of(frame_.in_type);
    return {std::uintptr_t(from) + (left_ + begin_) * frame_.channels * bytes, from ? bytes : 0};
}

template <class T> const T* Reader<T>::view(i64 plane, i64 row, T* spare) {
    if (const char* from = reads_in_place_ ? source_row(plane, row) : nullptr)
        return reinterpret_cast<const T*>(from) + (left_ + begin_) * frame_.channels;
    read(plane, row, spare);
    return spare + direct_first();
}

template <class T> Ring<T>::Ring(const Frame& frame, const Tile& tile, i64 depth, bool in_place, T nan)
    : reader(frame, tile, nan), depth_(depth), in_place_(in_place), rows_(depth * reader.planes(), reader.length()),
      order_(2 * depth * reader.planes()) {}

template <class T> Ring<T>::~Ring() = default;

template <class T> void Ring<T>::advance(i64 first, i64 count) {
    first_slot_ = first % depth_;
    for (next_ = std::max(next_, first); next_ < first + count; ++next_) {
        const i64 ahead = first_slot_ + next_ - first, slot = ahead < depth_ ? ahead : ahead - depth_;
        for (i64 plane = 0; plane < reader.planes(); ++plane) {
            T* const spare = rows_[plane * depth_ + slot];
            if (!in_place_) reader.read(plane, next_, spare);
            const T** const place = &order_[2 * depth_ * plane + slot];
            place[0] = place[depth_] = in_place_ ? reader.view(plane, next_, spare) : spare;
        }
    }
}

template <class T> Writer<T>::Writer(const Frame& frame, const Tile& tile, i64 cost, i64 lines)
    : length(tile.pixels * frame.channels), store_(storer_for<T>(frame.out_type)), row_bytes_(frame.y.out_stride_bytes),
      first_(frame.out_plane(tile.plane) + tile.y * row_bytes_ + tile.x * frame.x.out_stride_bytes),
      // Loops overrun short rows, so those go through scratch.
      in_place_(is_stored_as<T>(frame.out_type) && length * i64(sizeof(T)) >= kSlackBytes), cost_(cost * length),
      lines_(lines), scratch_(in_place_ ? 0 : lines, length) {}

#define INSTANTIATE(T)        \
    template class Reader<T>; \
    template class Ring<T>;   \
    template class Writer<T>;
FOR_EACH_WORKING_TYPE(INSTANTIATE)

}  // namespace gpufilt
