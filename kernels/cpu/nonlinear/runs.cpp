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

template <class Op, class Key> class RunFilter : public BandFilter {
public:
    RunFilter(const Frame& frame, const Tile& tile, const std::vector<Lookup>& lookups, i64 levels, Key nan)
        : frame_(frame), lookups_(lookups), levels_(levels), reader_(frame, tile, nan),
          tables_(reader_.planes() * frame.y.size * levels, reader_.length()),
          writer_(frame, tile, i64(lookups.size())), rows_(lookups.size()) {}

    bool filter_band(i64 first, i64 stop) override {
        const i64 height = frame_.y.size;
        for (i64 row = 0; first == 0 && row < height - 1; ++row) take_in(row);
        for (i64 y = first; y < stop; ++y) {
            take_in(y + height - 1);
            const i64 oldest = y % height;
            for (std::size_t i = 0; i < lookups_.size(); ++i) {
                const auto [plane, row, level, x] = lookups_[i];
                const i64 slot = oldest + row;
                rows_[i] = table(plane, slot < height ? slot : slot - height, level) + x * frame_.channels;
            }
            reduce_rows<Op, Key>(rows_.data(), i64(rows_.size()), writer_.line(y), writer_.length);
            writer_.commit(y);
        }
        return true;
    }

private:
    Key* table(i64 plane, i64 slot, i64 level) const {
        return tables_[(plane * frame_.y.size + slot) * levels_ + level];
    }

    void take_in(i64 row) {
        const i64 slot = row % frame_.y.size, channels = frame_.channels;
        for (i64 plane = 0; plane < reader_.planes(); ++plane) {
            reader_.read(plane, row, table(plane, slot, 0));
            for (i64 level = 1; level < levels_; ++level) {
                const i64 step = channels << (level - 1);
                const Key* halves = table(plane, slot, level - 1);
                reduce_pair<Op>(halves, halves + step, table(plane, slot, level),
                                reader_.length() - 2 * step + channels);
            }
        }
    }

    const Frame& frame_;
    const std::vector<Lookup>& lookups_;
    const i64 levels_;
    Reader<Key> reader_;
    Rows<Key> tables_;
    const Writer<Key> writer_;
    std::vector<const void*> rows_;
};

}  // namespace

Method run_extreme(const Frame& frame, const std::vector<Run>& runs, bool maximum, bool omit_nan) {
    std::vector<Lookup> lookups;
    i64 levels = 1;
    for (const Run& run : runs) {
        const i64 level = run.length <= 3 && runs.size() <= 3 ? 0 : 63 - __builtin_clzll(run.length);
        const i64 span = i64(1) << level;
        for (i64 x = 0; x < run.length; x += span)
            lookups.push_back({run.plane, run.y, level, run.x + std::min(x, run.length - span)});
        levels = std::max(levels, level + 1);
    }
    return with_extreme(frame.in_type, maximum, omit_nan, [&](auto op, auto nan) {
        const i64 pixels = strip_pixels(frame, frame.window_planes() * frame.y.size * levels, sizeof nan);
        const Tiling tiling{pixels, 1, i64(lookups.size() + 8) * i64(sizeof nan) / 4};
        return method_of<RunFilter<decltype(op), decltype(nan)>>(frame, tiling, lookups, levels, nan);
    });
}

}  // namespace gpufilt
