#include "base/methods.hpp"

#include "base/region.hpp"

namespace gpufilt {
namespace {

// Float32 loses digits in squares and products of values below this.
constexpr float kTiny = 1e-15f;
constexpr int kRangeFlags = kOverflow | kUnderflow;

// Abandons the other tiles of a frame.
struct GaveUp {};

bool is_all_tiny(const Frame& frame) {
    Box box(frame.outer.size());
    Shape strides(box.size());
    for (std::size_t axis = 0; axis < box.size(); ++axis) {
        box[axis] = {0, frame.outer[axis].length};
        strides[axis] = frame.outer[axis].stride_bytes;
    }
    const auto is_large = [](float value) { return std::fabs(value) >= kTiny; };
    Counter planes(box, box.size());
    do {
        for (i64 y = 0; y < frame.y.length; ++y) {
            const auto* row = reinterpret_cast<const float*>(frame.in + planes.offset(strides) + frame.row_offset(y));
            if (std::any_of(row, row + frame.x.length * frame.channels, is_large)) return false;
        }
    } while (planes.advance());
    return true;
}

Outcome attempt_frame(const Frame& frame, const Method& method) try {
    const int flags = for_tiles(frame, method.tiling, [&](const Tile& tile) {
        const std::unique_ptr<BandFilter> filter = method.start(tile);
        for (i64 first = 0; first < tile.rows; first += kBandRows) {
            if (!filter->filter_band(first, std::min(first + kBandRows, tile.rows))) throw GaveUp{};
            if (method.is_spoilt_by_nan && raised_flags(kInvalid)) throw GaveUp{};
        }
    });
    return {false, flags};
} catch (const GaveUp&) {
    return {true, 0};
}

}  // namespace

void filter_bands(BandFilter& filter, i64 rows) {
    for (i64 first = 0; first < rows; first += kBandRows) filter.filter_band(first, std::min(first + kBandRows, rows));
}

Outcome attempt_band(BandFilter& filter, const Method& method, i64 first, i64 stop) {
    int watched = method.risk == Risk::none ? 0 : kRangeFlags;
    if (method.is_spoilt_by_nan) watched |= kInvalid;
    if (!watched) return {!filter.filter_band(first, stop), 0};
    if (raised_flags(watched)) clear_flags(watched);
    const bool has_finished = filter.filter_band(first, stop);
    const int flags = raised_flags(watched);
    return {!has_finished || flags & kInvalid, flags};
}

bool has_left_its_range(const Frame& frame, int flags) {
    return flags & kOverflow || (flags & kUnderflow && frame.in_type == Type::f32 && is_all_tiny(frame));
}

bool is_to_be_redone(const Frame& frame, const Method& method, Outcome outcome, Caution& caution) {
    if (outcome.gave_up) {
        caution.has_nan = true;
        return true;
    }
    if (method.risk == Risk::none) return false;
    // Squares leave float32's range long before their roots do.
    if (method.risk == Risk::squares) caution.exceeds_float32 = outcome.flags & kRangeFlags;
    else caution.exceeds_float32 = has_left_its_range(frame, outcome.flags);
    return caution.exceeds_float32;
}

bool filter_frame(const Frame& frame, const MethodChoice& choose, Caution caution) {
    for (;;) {
        const Method method = choose(frame, caution);
        if (!method.start) return false;
        if (!is_to_be_redone(frame, method, attempt_frame(frame, method), caution)) return true;
    }
}

}  // namespace gpufilt
