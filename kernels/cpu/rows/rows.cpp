#include "rows/rows.hpp"

namespace gpufilt {

Margins::Margins(const Frame& frame, i64 x, i64 outputs)
    : channels(frame.channels), left(frame.x.first_input(x)), pixels(frame.x.span(outputs)),
      begin(std::clamp<i64>(-left, 0, pixels)), end(std::clamp<i64>(frame.x.length - left, begin, pixels)),
      are_filled(frame.border >= Border::constant && end - begin < pixels) {
    if (are_filled) return;
    copied.reserve((pixels - end + begin) * channels);
    for (i64 to = begin ? 0 : end; to < pixels; to = to + 1 == begin ? end : to + 1) {
        const i64 source = source_index(left + to, frame.x.length, frame.border), at = source - left;
        for (i64 c = 0; c < channels; ++c) {
            if (at >= begin && at < end) copied.push_back({to * channels + c, at * channels + c});
            else fetched.push_back({to * channels + c, source * channels + c});
        }
    }
}

template <class T> T fill_of(const Frame& frame, T nan, bool* is_nan) {
    if constexpr (kIsArithmetic<T>) return T(frame.fill);
    T key;
    const bool found = loader_for<T>(frame.in_type)(reinterpret_cast<const char*>(&frame.fill_bits), &key, 1, nan);
    if (is_nan) *is_nan = found;
    return key;
}

template <class T> Reader<T>::Reader(const Frame& frame, const Tile& tile, T nan, i64 shortest_bytes)
    : frame_(frame), load_(loader_for<T>(frame.in_type)), nan_(nan), fill_(fill_of(frame, nan, &saw_nan)),
      planes_(source_planes(frame, tile.plane)), top_(frame.y.first_input(tile.y)),
      margins_(frame, tile.x, tile.pixels),
      reads_in_place_(is_read_as<T>(frame.in_type) && margins_.fetched.empty() &&
                      (margins_.end - margins_.begin) * frame.channels * i64(sizeof(T)) >= shortest_bytes) {}

template <class T> Reader<T>::~Reader() = default;

template <class T> const char* Reader<T>::source_row(i64 plane, i64 row) const {
    const i64 y = source_index(top_ + row, frame_.y.length, frame_.border);
    return y < 0 || !planes_[plane] ? nullptr : planes_[plane] + frame_.row_offset(y);
}

template <class T> void Reader<T>::read(i64 plane, i64 row, T* to) {
    const char* from = source_row(plane, row);
    if (!from) {
        std::fill_n(to, length(), fill_);
        return;
    }
    const i64 channels = frame_.channels, bytes = size_of(frame_.in_type);
    const i64 begin = margins_.begin * channels, count = margins_.end * channels - begin;
    if (count) saw_nan |= load_(from + (margins_.left * channels + begin) * bytes, to + begin, count, nan_);
    for (const auto [at, source] : margins_.fetched) saw_nan |= load_(from + source * bytes, to + at, 1, nan_);
    margins_.apply(to, fill_);
}

template <class T> Ahead Reader<T>::ahead(i64 row, i64 plane) const {
    const char* const from = frame_.is_cached ? nullptr : source_row(plane, row);
    const i64 bytes = size_of(frame_.in_type), first = (margins_.left + margins_.begin) * frame_.channels;
    return Ahead::of(from && margins_.end > margins_.begin ? from + first * bytes : nullptr, bytes);
}

template <class T> const T* Reader<T>::view(i64 plane, i64 row, T* spare) {
    if (const char* from = reads_in_place_ ? source_row(plane, row) : nullptr)
        return reinterpret_cast<const T*>(from) + (margins_.left + margins_.begin) * frame_.channels;
    read(plane, row, spare);
    return spare + direct_first();
}

template <class T>
Ring<T>::Ring(const Frame& frame, const Tile& tile, i64 depth, bool in_place, T nan, i64 shortest_bytes)
    : reader(frame, tile, nan, shortest_bytes), depth_(depth), in_place_(in_place),
      rows_(!in_place || reader.needs_spare_rows() ? depth * reader.planes() : 0, reader.length()),
      order_(2 * depth * reader.planes()) {}

template <class T> Ring<T>::~Ring() = default;

template <class T> void Ring<T>::advance(i64 first, i64 count) {
    first_slot_ = first % depth_;
    for (next_ = std::max(next_, first); next_ < first + count; ++next_) {
        const i64 ahead = first_slot_ + next_ - first, slot = ahead < depth_ ? ahead : ahead - depth_;
        for (i64 plane = 0; plane < reader.planes(); ++plane) {
            T* const spare = rows_.empty() ? nullptr : rows_[plane * depth_ + slot];
            if (!in_place_) reader.read(plane, next_, spare);
            const T** const place = &order_[2 * depth_ * plane + slot];
            place[0] = place[depth_] = in_place_ ? reader.view(plane, next_, spare) : spare;
        }
    }
}

template <class T> Writer<T>::Writer(const Frame& frame, const Tile& tile, i64 cost, i64 lines, i64 shortest_bytes)
    : length(tile.pixels * frame.channels), store_(storer_for<T>(frame.out_type)),
      element_bytes_(size_of(frame.out_type)), row_bytes_(frame.y.out_stride_bytes),
      offsets_(frame.out_row_offsets ? frame.out_row_offsets + tile.y : nullptr),
      first_(frame.out_plane(tile.plane) + (offsets_ ? 0 : tile.y * row_bytes_) + tile.x * frame.x.out_stride_bytes),
      in_place_(is_stored_as<T>(frame.out_type) && length * i64(sizeof(T)) >= shortest_bytes), cost_(cost * length),
      lines_(lines), scratch_(in_place_ ? 0 : lines, length) {
    checkpoint(kUnreported / 16);  // A small tile reports nothing else.
}

#define INSTANTIATE(T)                          \
    template T fill_of(const Frame&, T, bool*); \
    template class Reader<T>;                   \
    template class Ring<T>;                     \
    template class Writer<T>;
FOR_EACH_WORKING_TYPE(INSTANTIATE)

}  // namespace gpufilt
