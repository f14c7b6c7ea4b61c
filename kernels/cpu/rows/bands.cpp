#include "rows/bands.hpp"

namespace gpufilt {

template <class T> Bands<T>::Bands(const Frame& frame, const Tile& tile, i64 depth, i64 lines, Reading reading, T nan)
    : fill(fill_of(frame, nan)), line_length(frame.x.span(tile.pixels) * frame.channels), length(line_length),
      frame_(frame), margins_(frame, tile.x, tile.pixels), top_(frame.y.first_input(tile.y)), depth_(depth),
      plane_(source_planes(frame, tile.plane)[0]), lines_(lines, line_length + 3 * kLanes<T>) {
    const i64 channels = frame.channels, bytes = size_of(frame.in_type),
              inside = (margins_.end - margins_.begin) * channels;
    if (plane_ && inside) plane_ += (margins_.left + margins_.begin) * channels * bytes;
    const bool is_narrow = with_loaded_type<T>(frame.in_type, [](auto stored) { return sizeof stored < sizeof(T); });
    const bool is_loadable = reading != Reading::copies &&
                             (is_read_as<T>(frame.in_type) || (reading == Reading::widening && is_narrow && fill == 0));
    if (!is_loadable || !margins_.fetched.empty() || inside < 2 * kLanes<T>) {
        ring_.emplace(frame, tile, depth, false, nan);
        return;
    }
    first = margins_.begin * channels, length = inside;
    room_after = (frame.x.length - margins_.left - margins_.end) * channels;
    // The pass down aligns its stores. Where the rows allow it, that aligns its loads too.
    const std::uintptr_t phase = frame.y.stride_bytes % (kLanes<T> * bytes) ? 0 : std::uintptr_t(plane_) / bytes;
    lead_ = kLanes<T> + i64((phase - first) % kLanes<T>);
    const bool stays_inside = plane_ && top_ >= 0 && top_ + frame.y.span(tile.rows) + depth <= frame.y.length;
    if (frame.border < Border::constant || stays_inside) return;
    T* const row = fill_row_.emplace(1, length)[0];
    if (!is_narrow) std::fill_n(row, length, fill);
    outside_ = reinterpret_cast<const char*>(row);
}

template <class T> Bands<T>::~Bands() = default;

#define INSTANTIATE(T) template class Bands<T>;
FOR_EACH_WORKING_TYPE(INSTANTIATE)

}  // namespace gpufilt
