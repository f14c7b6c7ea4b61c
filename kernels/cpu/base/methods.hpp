// A kernel that goes down a tile a band of rows at a time, and can wait between two bands. On its own it takes one band
// after another. In a pass that streams, it takes turns with the other stages.
#pragma once

#include <memory>
#include <tuple>

#include "base/frame.hpp"

namespace gpufilt {

constexpr i64 kBandRows = 8;

// A kernel at work on one tile. Making one reads no pixel, and a band needs only its own windows and the row above.
class BandFilter {
public:
    virtual ~BandFilter() = default;
    // The tile's rows from `first` to before `stop`. Bands are taken in order. False if it has given up at a NaN.
    virtual bool filter_band(i64 first, i64 stop) = 0;
};

// What an earlier attempt has shown of the pixels. A kernel's fastest method expects none of it.
struct Caution {
    bool has_nan = false;
    bool exceeds_float32 = false;
};

// Which of a method's float32 results can leave the range of that type.
enum class Risk { none, sums, squares };

// One way to filter a frame. It refers to that frame, and its filters refer to it.
struct Method {
    Tiling tiling;
    std::function<std::unique_ptr<BandFilter>(const Tile&)> start;  // Empty if the kernel has no method left.
    Risk risk = Risk::none;
    bool is_spoilt_by_nan = false;  // Only the processor's flag then tells of one.
};

// It never gives a method that can fail for the reason that it has been cautioned of.
using MethodChoice = std::function<Method(const Frame&, Caution)>;

// How some bands have gone. `flags` are the floating-point ones that they raised.
struct Outcome {
    bool gave_up;
    int flags;
};

// A method that makes a `Filter(frame, tile, arguments...)` for each tile, and keeps the arguments for them.
template <class Filter, class... Arguments>
Method method_of(const Frame& frame, Tiling tiling, Arguments... arguments) {
    return {tiling, [&frame, kept = std::make_tuple(std::move(arguments)...)](const Tile& tile) {
                const auto make = [&](const auto&... each) -> std::unique_ptr<BandFilter> {
                    return std::make_unique<Filter>(frame, tile, each...);
                };
                return std::apply(make, kept);
            }};
}

// For a method that works in float32 or in float64.
template <class T> Method at_risk(Method method, Risk risk) {
    if (std::is_same_v<T, float>) method.risk = risk;
    return method;
}

inline Method spoilt_by_nan(Method method) {
    method.is_spoilt_by_nan = true;
    return method;
}

// All of a tile's bands, on this thread.
void filter_bands(BandFilter& filter, i64 rows);

// One band, on this thread.
Outcome attempt_band(BandFilter& filter, const Method& method, i64 first, i64 stop);

// Whether results must be made again. If so, `caution` is raised.
bool is_to_be_redone(const Frame& frame, const Method& method, Outcome outcome, Caution& caution);

// Whether sums of a frame's values have overflowed, or lost their digits, in float32.
bool has_left_its_range(const Frame& frame, int flags);

// Filters a whole frame, with as much caution as it turns out to need. False if no method is left for it.
bool filter_frame(const Frame& frame, const MethodChoice& choose, Caution caution = {});

}  // namespace gpufilt
