// Minimum and maximum over any footprint, as horizontal runs (Urbach and Wilkinson). Each row
// keeps its extremes over 1, 2, 4... pixels, and two of those cover a run.
#include "base/kernels.hpp"
#include "rows/reduce.hpp"
#include "rows/rows.hpp"

namespace gpufilt {
namespace {

struct Lookup {
    i64 plane, y, level, x;
};

template <class Op, class Key>
void filter_tile(const Frame& frame, const Tile& tile, const std::vector<Lookup>& lookups, i64 levels, Key nan) {
    Reader<Key> reader(frame, tile, nan);
    const i64 height = frame.y.size, channels = frame.channels, count = i64(lookups.size());
    Rows<Key> tables(reader.planes() * height * levels, reader.length());
    const auto table = [&](i64 plane, i64 slot, i64 level) { return tables[(plane * height + slot) * levels + level]; };
    const Writer<Key> writer(frame, tile, count);
    std::vector<const void*> rows(count);
    for (i64 y = 1 - height; y < tile.rows; ++y) {
        const i64 newest = (y + height - 1) % height;
        for (i64 plane = 0; plane < reader.planes(); ++plane) {
            reader.read(plane, y + height - 1, table(plane, newest, 0));
            for (i64 level = 1; level < levels; ++level) {
                const i64 step = channels << (level - 1);
                const Key* halves = table(plane, newest, level - 1);
                reduce_pair<Op>(halves, halves + step, table(plane, newest, level),
                                reader.length() - 2 * step + channels);
            }
        }
        if (y < 0) continue;
        for (i64 i = 0; i < count; ++i) {
            const i64 slot = newest + 1 + lookups[i].y;
            rows[i] = table(lookups[i].plane, slot < height ? slot : slot - height, lookups[i].level) +
                      lookups[i].x * channels;
        }
        reduce_rows<Op, Key>(rows.data(), count, writer.line(y), writer.length);
        writer.commit(y);
    }
}

}  // namespace

void run_extreme(const Frame& frame, const std::vector<Run>& runs, bool maximum, bool omit_nan) {
    std::vector<Lookup> lookups;
    i64 levels = 1;
    for (const Run& run : runs) {
        const i64 level = run.length <= 3 && runs.size() <= 3 ? 0 : 63 - __builtin_clzll(run.length), span = i64(1)
                                                                                                             << level;
        for (i64 x = 0; x < run.length; x += span)
            lookups.push_back({run.plane, run.y, level, run.x + std::min(x, run.length - span)});
        levels = std::max(levels, level + 1);
    }
    with_extreme(frame.in_type, maximum, omit_nan, [&](auto op, auto nan) {
        const i64 pixels = strip_pixels(frame, frame.window_planes() * frame.y.size * levels, sizeof nan);
        for_tiles(frame, {pixels, 1, i64(lookups.size() + 8) * i64(sizeof nan) / 4},
                  [&](const Tile& tile) { filter_tile<decltype(op)>(frame, tile, lookups, levels, nan); });
    });
}

}  // namespace gpufilt
