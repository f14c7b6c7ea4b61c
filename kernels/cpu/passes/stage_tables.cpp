// Histograms, and looking codes up in the tables that are made from them.
#include <cmath>

#include "base/convert.hpp"
#include "passes/stages.hpp"
#include "rows/pair_counts.hpp"

namespace gpufilt {
namespace {

// Calls body(the box's part of one image, that image's table), where the table is the last two axes of `tables`.
template <class F> void for_images(const Box& box, int tables, const Workspace& workspace, F&& body) {
    const std::size_t batch = workspace.values[tables].shape.size() - 2;
    Counter images(box, batch);
    do {
        Box part = box;
        char* table = workspace.held(tables).data;
        for (std::size_t axis = 0; axis < batch; ++axis) {
            part[axis] = {box[axis].start + images.index[axis], 1};
            table += workspace.offset(tables, axis, part[axis].start);
        }
        body(part, table);
    } while (images.advance());
}

class CountStage : public Stage {
public:
    i64 cost() const override { return 8; }

    void prepare(const std::vector<View>& arrays, const std::vector<Value>& values) const override {
        const Box whole = whole_box(values[sources[1]].shape);
        std::memset(arrays[sources[1]].data, 0, elements_from(whole, 0) * sizeof(i64));
    }

    void declare(const Box& box, Workspace& workspace) const override { workspace.need(sources[0], box); }

    void compute(const Box& box, const Workspace& workspace) const override {
        const Type type = workspace.values[sources[0]].type;
        if (type == Type::u8) count<u8>(box, workspace);
        else if (size_of(type) == 2) count<u16>(box, workspace);
        else count<u32>(box, workspace);
    }

private:
    // Neighbours often have the same code. Each counts in its own copy, so as not to wait for the others.
    static constexpr int kCopies = 4;
    static constexpr i64 kLongestRow = 1 << 22;  // Between two looks for Ctrl-C.

    template <class Code> void count(const Box& box, const Workspace& workspace) const {
        const Shape& shape = workspace.values[sources[1]].shape;
        const u32 entries = u32(shape[shape.size() - 2] * shape[shape.size() - 1]);
        const std::size_t row_axis = std::max(workspace.values[sources[0]].row_axis, shape.size() - 2);
        std::vector<u32> own;
        for_images(box, sources[1], workspace, [&](const Box& part, char* table) {
            const View view = workspace.view(sources[0], part);
            const i64 pixels = elements_from(part, 0);
            // Rows that follow one another are one row.
            std::size_t outer = row_axis;
            i64 length = elements_from(part, outer);
            while (outer > 0 && view.strides[outer - 1] == length * i64(sizeof(Code)) &&
                   length * part[outer - 1].length <= kLongestRow)
                length *= part[--outer].length;
            const auto for_rows = [&](auto body) {
                Counter rows(part, outer);
                do body(reinterpret_cast<const Code*>(view.data + rows.offset(view.strides))), checkpoint(length);
                while (rows.advance());
            };
            i64* const totals = reinterpret_cast<i64*>(table);
            if constexpr (sizeof(Code) == 1) {
                if (pixels >= PairCounts::kFewestBytes) {
                    PairCounts pairs;
                    for_rows([&](const u8* codes) { pairs.add(codes, length); });
                    const i64* const counts = pairs.totals();
                    const std::lock_guard<std::mutex> lock(workspace.mutex);
                    for (u32 code = 0; code < std::min(entries, 256u); ++code) totals[code] += counts[code];
                    return;
                }
            }
            Code least = kHighest<Code>, most = 0;
            // A table for every byte is sooner cleared than the least and the greatest are found.
            if (sizeof(Code) == 1) std::swap(least, most);
            else
                for_rows([&](const Code* codes) {
                    Code low = least, high = most;
                    for (i64 x = 0; x < length; ++x) low = std::min(low, codes[x]), high = std::max(high, codes[x]);
                    least = low, most = high;
                });
            const i64 span = i64(most) - least + 1;
            // A few pixels are sooner counted where they belong.
            if (span > pixels || pixels > kHighest<u32>) {
                const std::lock_guard<std::mutex> lock(workspace.mutex);
                return for_rows([&](const Code* codes) {
                    for (i64 x = 0; x < length; ++x)
                        if (codes[x] < entries) ++totals[codes[x]];
                });
            }
            const i64 pitch = 4 * kCopies * span < pixels ? span | 16 : 0, size = (kCopies - 1) * pitch + span;
            own.assign(size, 0);
            for_rows([counts = own.data(), least, pitch, length](const Code* codes) {
                const i64 offset = sizeof(Code) == 1 ? 0 : least;
                i64 x = 0;
                u32* copies[kCopies];
                unrolled<kCopies>([&](int i) INLINED { copies[i] = opaque(counts + i * pitch); });
                for (; x + 2 * kCopies <= length; x += 2 * kCopies)
                    unrolled<2 * kCopies>([&](int i) INLINED { ++copies[i % kCopies][codes[x + i] - offset]; });
                for (; x < length; ++x) ++counts[codes[x] - offset];
            });
            const std::lock_guard<std::mutex> lock(workspace.mutex);
            for (i64 start = 0; start < size; start += pitch ? pitch : size)
                for (i64 i = 0; i < std::min<i64>(span, i64(entries) - least); ++i) totals[least + i] += own[start + i];
        });
    }
};

// The tables of the tiles around a row are first blended into one for each tile along it, if the row is long enough.
template <class T> class InterpolationStage : public Stage {
public:
    explicit InterpolationStage(Shape tiles) : tiles_(std::move(tiles)) {}

    i64 cost() const override { return 16; }

    void declare(const Box& box, Workspace& workspace) const override {
        workspace.need(sources[0], box);
        for (std::size_t i = 0; i < tiles_.size(); ++i) workspace.need(sources[2 + i], line_of(box, i));
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        const std::size_t last = box.size() - 1, count = tiles_.size();
        const i64 bins = workspace.values[sources[1]].shape[last - count + 2], length = box[last].length;
        std::vector<std::vector<Place>> places(count);
        for (std::size_t i = 0; i < count; ++i) places[i] = places_along(box, i, workspace);
        const std::vector<Segment> segments = segments_of(places.back());
        std::vector<T> shares(length);
        const Rows<T> blended(3, 2 * bins);
        for (i64 x = 0; x < length; ++x) shares[x] = places.back()[x].share;
        std::vector<Corner> corners;
        for_images(box, sources[1], workspace, [&](const Box& part, const char* table) {
            const View codes = workspace.view(sources[0], part), out = workspace.view(results[0], part);
            Counter rows(part, last);
            do {
                corners.assign(1, {reinterpret_cast<const T*>(table), 1});
                i64 stride = bins * tiles_[count - 1];
                for (std::size_t i = count - 1; i-- > 0; stride *= tiles_[i]) {
                    const Place& place = places[i][rows.index[last + 1 - count + i]];
                    for (std::size_t c = 0, known = corners.size(); c < known; ++c) {
                        corners[c].table += place.near * stride;
                        if (place.share)
                            corners.push_back({corners[c].table + stride, corners[c].weight * place.share});
                        corners[c].weight *= 1 - place.share;
                    }
                }
                const char* const row = codes.data + rows.offset(codes.strides);
                T* const to = reinterpret_cast<T*>(out.data + rows.offset(out.strides));
                if (workspace.values[sources[0]].type == Type::u8)
                    look_up(reinterpret_cast<const u8*>(row), to, corners, segments, shares.data(), bins, blended);
                else look_up(reinterpret_cast<const u16*>(row), to, corners, segments, shares.data(), bins, blended);
                checkpoint(length * i64(corners.size()));
            } while (rows.advance());
        });
    }

private:
    struct Place {
        i64 near;
        T share;  // Of the next tile; 0 if there is none.
    };
    struct Segment {
        i64 first, stop, near, far;
    };
    struct Corner {
        const T* table;
        T weight;
    };

    Box line_of(Box box, std::size_t index) const {
        for (std::size_t axis = 0; axis < box.size(); ++axis)
            if (axis != box.size() - tiles_.size() + index) box[axis] = {0, 1};
        return box;
    }

    std::vector<Place> places_along(const Box& box, std::size_t index, const Workspace& workspace) const {
        const std::size_t axis = box.size() - tiles_.size() + index;
        const View view = workspace.view(sources[2 + index], line_of(box, index));
        std::vector<Place> places(box[axis].length);
        for (i64 i = 0; i < box[axis].length; ++i) {
            const T place = *reinterpret_cast<const T*>(view.data + i * view.strides[axis]);
            const T within = place > 0 ? std::min(place, T(tiles_[index] - 1)) : 0;
            places[i] = {i64(within), within - T(i64(within))};
        }
        return places;
    }

    std::vector<Segment> segments_of(const std::vector<Place>& places) const {
        std::vector<Segment> segments;
        for (i64 x = 0; x < i64(places.size()); ++x) {
            const i64 near = places[x].near;
            if (segments.empty() || segments.back().near != near)
                segments.push_back({x, x, near, std::min(near + 1, tiles_[tiles_.size() - 1] - 1)});
            ++segments.back().stop;
        }
        return segments;
    }

    static void blend(const std::vector<Corner>& corners, i64 tile, i64 bins, T* __restrict sums) {
        for (std::size_t c = 0; c < corners.size(); c += 2) {
            const bool is_pair = c + 1 < corners.size();
            const T *const a = corners[c].table + tile * bins, *const b = corners[c + is_pair].table + tile * bins;
            const T first = corners[c].weight, second = is_pair ? corners[c + 1].weight : 0;
            for (i64 bin = 0; bin < bins; ++bin) sums[bin] = (c ? sums[bin] : 0) + first * a[bin] + second * b[bin];
        }
    }

    // `lines` has each bin's value and its rise to the next tile, side by side, so that one load gets both.
    template <class Code, int... I> static void follow(const Code* codes, T* out, const T* lines, const T* shares,
                                                       i64 last_bin, i64 count, std::integer_sequence<int, I...>) {
        const auto line = [&](i64 x) INLINED {
            return lines + 2 * (sizeof(Code) == 1 ? codes[x] : std::min<i64>(codes[x], last_bin));
        };
        i64 x = 0;
        if constexpr (sizeof(T) == 4)
            for (; x + kLanes<T> <= count; x += kLanes<T>) {
                Vec<double> pairs[2];
                unrolled<kLanes<T>>([&](int i) INLINED {
                    double pair;
                    std::memcpy(&pair, line(x + i), sizeof pair);
                    pairs[i / kLanes<double>][i % kLanes<double>] = pair;
                });
                const Vec<T> low = Vec<T>(pairs[0]), high = Vec<T>(pairs[1]);
                store(out + x, shuffled<2 * I...>(low, high) + load(shares + x) * shuffled<2 * I + 1 ...>(low, high));
            }
        for (; x < count; ++x) out[x] = line(x)[0] + shares[x] * line(x)[1];
    }

    template <class Code> static void look_up(const Code* __restrict codes, T* __restrict out,
                                              const std::vector<Corner>& corners, const std::vector<Segment>& segments,
                                              const T* shares, i64 bins, const Rows<T>& scratch) {
        T *near = scratch[0], *far = scratch[1], *__restrict const lines = scratch[2];
        i64 blended = -1;  // The tile that `far` is of.
        for (const Segment segment : segments) {
            if (const i64 x = segment.first; bins < kLanes<T> * (segment.stop - x)) {
                if (blended == segment.near) std::swap(near, far);
                else blend(corners, segment.near, bins, near);
                blend(corners, blended = segment.far, bins, far);
                for (i64 bin = 0; bin < bins; ++bin)
                    lines[2 * bin] = near[bin], lines[2 * bin + 1] = far[bin] - near[bin];
                follow(codes + x, out + x, lines, shares + x, bins - 1, segment.stop - x,
                       std::make_integer_sequence<int, kLanes<T>>{});
                continue;
            }
            for (i64 x = segment.first; x < segment.stop; ++x) {
                const i64 bin = std::min<i64>(codes[x], bins - 1);
                T a = 0, b = 0;
                for (const auto [table, weight] : corners)
                    a += weight * table[segment.near * bins + bin], b += weight * table[segment.far * bins + bin];
                out[x] = a + shares[x] * (b - a);
            }
        }
    }

    const Shape tiles_;
};

// Whether `tables` is an array with the batch axes of `codes`, and two more.
bool has_tables_for(const Value& tables, const Value& codes) {
    const std::size_t batch = tables.shape.size() - 2;
    return tables.maker < 0 && tables.shape.size() >= 2 && batch < codes.shape.size() &&
           std::equal(tables.shape.begin(), tables.shape.begin() + batch, codes.shape.begin());
}

}  // namespace

void add_count(Pass& pass, int codes, int target) {
    const Value &in = pass.value(codes), &out = pass.value(target);
    const bool are_codes = in.type == Type::u8 || in.type == Type::u16 || in.type == Type::i16 || in.type == Type::i32;
    require(in.shape == pass.shape() && are_codes && out.type == Type::i64 && has_tables_for(out, in),
            "the target does not fit");
    auto stage = std::make_unique<CountStage>();
    stage->sources = {codes, target};
    pass.write_to(target), pass.require_contiguous(target);
    pass.add_stage(std::move(stage), true);
}

int add_interpolation(Pass& pass, std::vector<int> sources, Shape tiles) {
    require(!tiles.empty() && sources.size() == 2 + tiles.size(), "each axis needs its places");
    const Value codes = pass.value(sources[0]), tables = pass.value(sources[1]);
    require(has_tables_for(tables, codes) && tables.shape.size() - 2 + tiles.size() == codes.shape.size(),
            "the tables do not fit");
    const bool has_every_byte = codes.type == Type::u8 && tables.shape[tables.shape.size() - 1] == 256;
    require((has_every_byte || codes.type == Type::u16) && tables.type >= Type::f32, "types differ");
    const std::size_t batch = tables.shape.size() - 2;
    double count = 1;
    for (std::size_t i = 0; i < tiles.size(); ++i) {
        Shape line = codes.shape;
        for (std::size_t axis = 0; axis < line.size(); ++axis) line[axis] = axis == batch + i ? line[axis] : 1;
        const Value& places = pass.value(sources[2 + i]);
        require(tiles[i] > 0 && tiles[i] < 1 << 24 && places.shape == line && places.type == tables.type,
                "the places do not fit");
        count *= double(tiles[i]);
    }
    require(count == double(tables.shape[batch]), "the tables do not fit");
    auto stage = with_real_type(tables.type == Type::f64, [&](auto real) -> std::unique_ptr<Stage> {
        return std::make_unique<InterpolationStage<decltype(real)>>(tiles);
    });
    const int result = pass.add_value(codes.shape, tables.type);
    pass.require_contiguous(sources[1]);
    stage->sources = std::move(sources), stage->results = {result};
    pass.add_stage(std::move(stage), true);
    return result;
}

}  // namespace gpufilt
