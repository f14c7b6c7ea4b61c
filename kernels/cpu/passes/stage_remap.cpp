// Stages that only move pixels. A row is copied as a few stretches of evenly spaced pixels.
#include <array>

#include "moves/strided.hpp"
#include "passes/stages.hpp"

namespace gpufilt {
namespace {

constexpr i64 kOutside = std::numeric_limits<i64>::min();
constexpr i64 kFarStride = 256, kPixelsPerBand = 64;

i64 floor_divide(i64 n, i64 by) { return by == 1 ? n : (n - modulo(n, by)) / by; }

template <int Bytes> using Word = std::conditional_t<
    Bytes == 1, u8,
    std::conditional_t<
        Bytes == 2, u16,
        std::conditional_t<Bytes == 4, u32, std::conditional_t<Bytes == 8, u64, std::array<char, Bytes>>>>>;

// Borders are short, so 16 bytes at a time.
template <int Bytes> void copy_reversed(char* to, const char* last, i64 count) {
    constexpr int lanes = 16 / Bytes;
    for_blocks<lanes>(count, [&](i64 x) INLINED {
        Vec<Word<Bytes>, 16> words, reversed;
        std::memcpy(&words, last - (x + lanes - 1) * Bytes, 16);
        unrolled<lanes>([&](int i) INLINED { reversed[i] = words[lanes - 1 - i]; });
        std::memcpy(to + x * Bytes, &reversed, 16);
    });
}

template <int Bytes> void copy_spaced(char* to, i64 to_stride, const char* from, i64 from_stride, i64 count) {
    if constexpr (8 % Bytes == 0) {
        if (to_stride == Bytes && from_stride == 0) return repeat(to, from, Bytes, count);
        if (to_stride == Bytes && from_stride == -Bytes && count * Bytes >= 16)
            return copy_reversed<Bytes>(to, from, count);
    }
#pragma GCC unroll 4
    for (i64 i = 0; i < count; ++i) std::memcpy(to + i * to_stride, from + i * from_stride, Bytes);
}

// `count` pieces of `bytes` each.
void copy_spaced(char* to, i64 to_stride, const char* from, i64 from_stride, i64 count, i64 bytes) {
    if (to_stride == bytes && from_stride == bytes) return void(std::memcpy(to, from, count * bytes));
    switch (bytes) {
        case 1: return copy_spaced<1>(to, to_stride, from, from_stride, count);
        case 2: return copy_spaced<2>(to, to_stride, from, from_stride, count);
        case 3: return copy_spaced<3>(to, to_stride, from, from_stride, count);
        case 4: return copy_spaced<4>(to, to_stride, from, from_stride, count);
        case 6: return copy_spaced<6>(to, to_stride, from, from_stride, count);
        case 8: return copy_spaced<8>(to, to_stride, from, from_stride, count);
        case 12: return copy_spaced<12>(to, to_stride, from, from_stride, count);
        case 16: return copy_spaced<16>(to, to_stride, from, from_stride, count);
        default:
            for (i64 i = 0; i < count; ++i) std::memcpy(to + i * to_stride, from + i * from_stride, bytes);
    }
}

template <int Bytes, int Times> void copy_repeatedly(char* __restrict to, const char* __restrict from, i64 count) {
    for (i64 i = 0; i < count; ++i) {
        Word<Bytes> piece;
        std::memcpy(&piece, from + i * Bytes, Bytes);
        unrolled<Times>([&](int k) INLINED { std::memcpy(to + (Times * i + k) * Bytes, &piece, Bytes); });
    }
}

// Each of `count` contiguous values, `times` in a row. Broadcasting to channels is made of this.
void copy_repeated(char* to, const char* from, i64 count, i64 bytes, i64 times) {
    if (times == 3 && bytes == 4) return copy_repeatedly<4, 3>(to, from, count);
    if (times == 4 && bytes == 4) return copy_repeatedly<4, 4>(to, from, count);
    for (i64 i = 0; i < times; ++i) copy_spaced(to + i * bytes, times * bytes, from, bytes, count, bytes);
}

// Along a row: `count` pixels from `to` on, `to_step` apart, whose sources are `stride` bytes apart.
struct Stretch {
    i64 to, to_step, count, from, stride;
};
struct RowPair {
    char* to;
    const char* from;
};

void copy_stretch(const RowPair* first, const RowPair* end, Stretch stretch, i64 bytes) {
    const auto for_rows = [&](auto copy) INLINED {
        for (const RowPair* row = first; row < end; ++row) copy(row->to + stretch.to * bytes, row->from + stretch.from);
    };
    const auto with_size = [&](auto size) INLINED {
        for_rows([&](char* to, const char* from)
                     INLINED { copy_spaced<size>(to, size, from, stretch.stride, stretch.count); });
    };
    if (stretch.stride == bytes)
        for_rows([&](char* to, const char* from) INLINED { std::memcpy(to, from, stretch.count * bytes); });
    else if (bytes == 1) with_size(std::integral_constant<int, 1>{});
    else if (bytes == 2) with_size(std::integral_constant<int, 2>{});
    else if (bytes == 4) with_size(std::integral_constant<int, 4>{});
    else
        for_rows(
            [&](char* to, const char* from) { copy_spaced(to, bytes, from, stretch.stride, stretch.count, bytes); });
}

// Within a pixel: `bytes` contiguous bytes.
struct Piece {
    i64 to, from, bytes;
};

void extend(std::vector<Stretch>& stretches, i64 to, i64 from) {
    if (!stretches.empty()) {
        Stretch& last = stretches.back();
        const bool follows =
            last.to_step == 1 && last.to + last.count == to && (last.from == kOutside) == (from == kOutside);
        if (follows && from != kOutside && last.count == 1) last.stride = from - last.from;
        if (follows && (from == kOutside || from == last.from + last.count * last.stride)) return void(++last.count);
    }
    stretches.push_back({to, 1, 1, from, 0});
}

// Copies a box of a result from one source, by a map for each of the source's axes.
class Mover {
public:
    Mover(int source, const std::vector<AxisMap>& maps, Border border, u64 fill_bits, const Workspace& workspace)
        : source_(source), maps_(maps), border_(border), fill_bits_(fill_bits), workspace_(workspace),
          value_(workspace.values[source]) {}

    // Empty if the box lies wholly outside.
    Box behind(const Box& box) const {
        Box pixels(maps_.size());
        for (std::size_t axis = 0; axis < maps_.size(); ++axis) {
            const auto [first, stop] = reach(maps_[axis], box);
            pixels[axis] = pixels_behind(first, stop, value_.shape[axis], border_);
            if (!pixels[axis].length) return {};
        }
        return pixels;
    }

    // Of the source's rows, which the result's must run along.
    Range rows_behind(Range rows, std::size_t result_axis) const {
        const std::size_t axis = value_.row_axis - 1;
        require(maps_[axis].axis == i64(result_axis), "the rows cannot be streamed");
        const i64 a = position(maps_[axis], rows.start), b = position(maps_[axis], rows.stop() - 1);
        return pixels_behind(std::min(a, b), std::max(a, b) + 1, value_.shape[axis], border_);
    }

    // No data unless every map is evenly spaced and stays inside.
    View as_view(const Box& box) const {
        if (!workspace_.is_held(source_)) return {};
        View view{workspace_.held(source_).data, Shape(box.size())};
        for (std::size_t axis = 0; axis < maps_.size(); ++axis) {
            const AxisMap& map = maps_[axis];
            const auto [first, stop] = reach(map, box);
            if (first < 0 || stop > value_.shape[axis] || map.repeat > 1) return {};
            if (!workspace_.is_evenly_spaced(source_, axis, first, stop)) return {};
            view.data += workspace_.offset(source_, axis, map.step < 0 ? stop - 1 : first);
            if (map.axis >= 0) view.strides[map.axis] = map.step * workspace_.held(source_).strides[axis];
        }
        return view;
    }

    void copy(const Box& box, std::size_t row_axis, const View& to) const {
        const i64 size = size_of(value_.type);
        const bool is_outside = behind(box).empty();
        i64 base = is_outside ? kOutside : 0;
        for (std::size_t axis = 0; axis < maps_.size() && !is_outside; ++axis)
            if (maps_[axis].axis < 0) base += offset(axis, 0);
        const auto pieces = pieces_of(box, row_axis, to, is_outside);
        const i64 pixel_bytes = box[row_axis].length > 1 ? to.strides[row_axis] : size;
        const bool is_whole_pixel = pieces.size() == 1 && pieces[0].bytes == pixel_bytes;
        auto stretches =
            is_outside ? std::vector<Stretch>{{0, 1, box[row_axis].length, kOutside, 0}} : stretches_of(box, row_axis);
        // The longest first, which brings the row into the cache for the short ones.
        std::stable_sort(stretches.begin(), stretches.end(),
                         [](const Stretch& a, const Stretch& b) { return a.count > b.count; });
        // Down a transposed source, a band of columns uses each cache line that it loads many times.
        const bool is_far = std::any_of(stretches.begin(), stretches.end(),
                                        [](const Stretch& s) { return std::abs(s.stride) >= kFarStride; });
        const i64 band = is_far ? kPixelsPerBand : box[row_axis].length;
        // One value for each pixel, to all of its channels.
        const bool is_broadcast = stretches.size() == 1 && stretches[0].stride == size &&
                                  stretches[0].from != kOutside && i64(pieces.size()) * size == pixel_bytes &&
                                  std::all_of(pieces.begin(), pieces.end(), [&](const Piece& p) {
                                      return p.from == pieces[0].from && p.from != kOutside && p.bytes == size;
                                  });
        const bool are_runs =
            is_whole_pixel && !is_far && pieces[0].from != kOutside &&
            std::all_of(stretches.begin(), stretches.end(), [](const Stretch& s) { return s.to_step == 1; });
        std::vector<std::vector<i64>> offsets(row_axis);
        for (std::size_t axis = 0; axis < row_axis; ++axis)
            offsets[axis] = is_outside ? std::vector(box[axis].length, kOutside) : offsets_along(axis, box[axis]);
        const char* const source = workspace_.held(source_).data;
        if (are_runs && row_axis > 0)
            return copy_runs(box, to, source + pieces[0].from, base, offsets, stretches, pixel_bytes);
        for (i64 left = 0; left < box[row_axis].length; left += band) {
            Counter rows(box, row_axis);
            const char* previous = nullptr;
            i64 previous_row = kOutside;
            do {
                i64 row = base;
                for (std::size_t axis = 0; axis < row_axis; ++axis) row = plus(row, offsets[axis][rows.index[axis]]);
                char* const out = to.data + rows.offset(to.strides);
                checkpoint(band * i64(pieces.size()));
                if (is_whole_pixel && !is_far && previous && row == previous_row) {
                    std::memcpy(out, previous, box[row_axis].length * pixel_bytes);
                    continue;
                }
                previous = out, previous_row = row;
                if (is_broadcast && row != kOutside) {
                    copy_repeated(out, source + row + stretches[0].from + pieces[0].from, box[row_axis].length, size,
                                  i64(pieces.size()));
                    continue;
                }
                for (const Stretch& stretch : stretches) {
                    const i64 count = std::min(band, stretch.count - left), stride = stretch.to_step * pixel_bytes;
                    for (std::size_t i = 0; i < pieces.size() && count > 0; ++i) {
                        char* const first = out + stretch.to * pixel_bytes + left * stride + pieces[i].to;
                        const i64 from = plus(plus(row, stretch.from), pieces[i].from), bytes = pieces[i].bytes;
                        if (from != kOutside)
                            copy_spaced(first, stride, source + from + left * stretch.stride, stretch.stride, count,
                                        bytes);
                        else if (stride == bytes) repeat(first, &fill_bits_, size, count * bytes / size);
                        else
                            for (i64 pixel = 0; pixel < count; ++pixel)
                                repeat(first + pixel * stride, &fill_bits_, size, bytes / size);
                    }
                }
            } while (rows.advance());
        }
    }

private:
    // Rows of whole pixels, side by side. Pads and crops are made of this. A few rows take each stretch together, so
    // that the short ones cost little more than their loads and stores.
    void copy_runs(const Box& box, const View& to, const char* source, i64 base,
                   const std::vector<std::vector<i64>>& offsets, const std::vector<Stretch>& stretches,
                   i64 bytes) const {
        const std::size_t last = offsets.size() - 1;
        const i64 size = size_of(value_.type), channels = bytes / size, length = box[last + 1].length;
        Counter planes(box, last);
        do {
            i64 plane = base;
            for (std::size_t axis = 0; axis < last; ++axis) plane = plus(plane, offsets[axis][planes.index[axis]]);
            for (i64 top = 0; top < box[last].length; top += kBandRows) {
                RowPair rows[kBandRows], *end = rows;
                for (i64 y = top; y < std::min(top + kBandRows, box[last].length); ++y) {
                    char* const out = to.data + planes.offset(to.strides) + y * to.strides[last];
                    if (const i64 row = plus(plane, offsets[last][y]); row != kOutside) *end++ = {out, source + row};
                    else repeat(out, &fill_bits_, size, length * channels);
                }
                for (const Stretch& stretch : stretches) {
                    if (stretch.from != kOutside) copy_stretch(rows, end, stretch, bytes);
                    else
                        for (const RowPair* row = rows; row < end; ++row)
                            repeat(row->to + stretch.to * bytes, &fill_bits_, size, stretch.count * channels);
                }
                checkpoint(kBandRows * length);
            }
        } while (planes.advance());
    }

    static i64 plus(i64 a, i64 b) { return a == kOutside || b == kOutside ? kOutside : a + b; }

    static i64 position(const AxisMap& map, i64 index) {
        return floor_divide(map.start + index * map.step, map.repeat);
    }

    static std::pair<i64, i64> reach(const AxisMap& map, const Box& box) {
        const Range range = map.axis < 0 ? Range{0, 1} : box[map.axis];
        const i64 a = position(map, range.start), b = position(map, range.stop() - 1);
        return {std::min(a, b), std::max(a, b) + 1};
    }

    i64 offset(std::size_t axis, i64 index) const {
        const i64 pixel = source_index(position(maps_[axis], index), value_.shape[axis], border_);
        return pixel < 0 ? kOutside : workspace_.offset(source_, axis, pixel);
    }

    // The source's axis that a result's axis runs along, or none for a broadcast.
    std::size_t driven_by(std::size_t result_axis) const {
        std::size_t axis = 0;
        while (axis < maps_.size() && maps_[axis].axis != i64(result_axis)) ++axis;
        return axis;
    }

    i64 along(std::size_t result_axis, i64 index) const {
        const std::size_t axis = driven_by(result_axis);
        return axis == maps_.size() ? 0 : offset(axis, index);
    }

    std::vector<i64> offsets_along(std::size_t result_axis, Range range) const {
        std::vector<i64> offsets(range.length);
        const std::size_t axis = driven_by(result_axis);
        for (i64 i = 0; axis < maps_.size() && i < range.length; ++i) offsets[i] = offset(axis, range.start + i);
        return offsets;
    }

    std::vector<Piece> pieces_of(const Box& box, std::size_t row_axis, const View& to, bool is_outside) const {
        const i64 size = size_of(value_.type);
        Box pixel = box;
        std::fill_n(pixel.begin(), row_axis + 1, Range{0, 1});
        std::vector<Piece> pieces;
        Counter channels(pixel, box.size());
        do {
            i64 from = is_outside ? kOutside : 0;
            for (std::size_t axis = row_axis + 1; axis < box.size() && from != kOutside; ++axis)
                from = plus(from, along(axis, box[axis].start + channels.index[axis]));
            const i64 at = channels.offset(to.strides);
            Piece* const last = pieces.empty() ? nullptr : &pieces.back();
            if (last && at == last->to + last->bytes && from == plus(last->from, last->bytes)) last->bytes += size;
            else pieces.push_back({at, from, size});
        } while (channels.advance());
        return pieces;
    }

    std::vector<Stretch> stretches_of(const Box& box, std::size_t row_axis) const {
        const i64 start = box[row_axis].start, length = box[row_axis].length;
        const std::size_t axis = driven_by(row_axis);
        if (axis == maps_.size()) return {{0, 1, length, 0, 0}};
        const AxisMap& map = maps_[axis];
        const auto is_inside = [&](i64 i) { return u64(position(map, start + i)) < u64(value_.shape[axis]); };
        std::vector<Stretch> stretches;
        i64 first = 0, stop = length;
        for (; first < stop && !is_inside(first); ++first) extend(stretches, first, offset(axis, start + first));
        while (stop > first && !is_inside(stop - 1)) --stop;
        for (i64 i = first; i < std::min(first + map.repeat, stop); ++i)
            stretches.push_back({i, map.repeat, divide_up(stop - i, map.repeat), offset(axis, start + i),
                                 map.step * workspace_.held(source_).strides[axis]});
        for (i64 i = stop; i < length; ++i) extend(stretches, i, offset(axis, start + i));
        return stretches;
    }

    const int source_;
    const std::vector<AxisMap>& maps_;
    const Border border_;
    const u64 fill_bits_;
    const Workspace& workspace_;
    const Value& value_;
};

class RemapStage : public Stage {
public:
    RemapStage(std::vector<AxisMap> maps, Border border, u64 fill_bits)
        : maps_(std::move(maps)), border_(border), fill_bits_(fill_bits) {}

    void declare(const Box& box, Workspace& workspace) const override {
        if (Box pixels = mover(workspace).behind(box); !pixels.empty()) workspace.need(sources[0], std::move(pixels));
    }

    bool try_alias(const Box& box, Workspace& workspace) const override {
        const Value& result = workspace.values[results[0]];
        for (std::size_t axis = 0; axis < box.size(); ++axis)
            if (box[axis].stop() > result.shape[axis]) return false;
        View view = mover(workspace).as_view(box);
        if (!view.data) return false;
        // A transposed source is better copied here, by vectors, than by whatever reads it next.
        const bool is_transposed = std::abs(view.strides[result.row_axis]) >= kFarStride;
        if ((result.needs_packed_rows || is_transposed) && !view.has_packed_rows(result.shape, result.type))
            return false;
        workspace.alias(results[0], box, std::move(view), sources[0]);
        return true;
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        const Value& result = workspace.values[results[0]];
        const View from = mover(workspace).as_view(box), to = workspace.view(results[0], box);
        if (!from.data || !try_copy_strided(from, to, box, result.row_axis, size_of(result.type)))
            mover(workspace).copy(box, result.row_axis, to);
    }

    Range rows_behind(std::size_t, Range rows, const Workspace& workspace) const override {
        return mover(workspace).rows_behind(rows, workspace.values[results[0]].row_axis - 1);
    }

private:
    Mover mover(const Workspace& workspace) const { return {sources[0], maps_, border_, fill_bits_, workspace}; }

    const std::vector<AxisMap> maps_;
    const Border border_;
    const u64 fill_bits_;
};

class ConcatStage : public Stage {
public:
    explicit ConcatStage(std::size_t axis) : axis_(axis) {}

    void declare(const Box& box, Workspace& workspace) const override {
        for_parts(box, workspace,
                  [&](int source, const Box& part, const Mover& mover) { workspace.need(source, mover.behind(part)); });
    }

    void compute(const Box& box, const Workspace& workspace) const override {
        for_parts(box, workspace, [&](int, const Box& part, const Mover& mover) {
            mover.copy(part, workspace.values[results[0]].row_axis, workspace.view(results[0], part));
        });
    }

    Range rows_behind(std::size_t source, Range rows, const Workspace& workspace) const override {
        if (axis_ + 1 != workspace.values[results[0]].row_axis) return rows;
        for (std::size_t earlier = 0; earlier < source; ++earlier)
            rows.start -= workspace.values[sources[earlier]].shape[axis_];
        return pixels_behind(rows.start, rows.stop(), workspace.values[sources[source]].shape[axis_], Border::constant);
    }

private:
    template <class F> void for_parts(const Box& box, const Workspace& workspace, F&& body) const {
        std::vector<AxisMap> maps;
        for (std::size_t axis = 0; axis < box.size(); ++axis) maps.push_back({i64(axis), 0, 1, 1});
        Box part = box;
        for (const int source : sources) {
            const i64 start = -maps[axis_].start, stop = start + workspace.values[source].shape[axis_];
            part[axis_].start = std::max(start, box[axis_].start);
            part[axis_].length = std::min(stop, box[axis_].stop()) - part[axis_].start;
            if (part[axis_].length > 0) body(source, part, Mover(source, maps, Border::nearest, 0, workspace));
            maps[axis_].start = -stop;
        }
    }

    const std::size_t axis_;
};

// One value everywhere, or with an axis the index along it.
class FillStage : public Stage {
public:
    FillStage(u64 bits, i64 axis) : bits_(bits), axis_(axis) {}

    void declare(const Box&, Workspace&) const override {}

    void compute(const Box& box, const Workspace& workspace) const override {
        const Value& value = workspace.values[results[0]];
        const View to = workspace.view(results[0], box);
        const i64 size = size_of(value.type);
        if (axis_ >= 0) {
            for (i64 i = 0, index = box[axis_].start; i < box[axis_].length; ++i, ++index) {
                char* const at = to.data + i * to.strides[axis_];
                if (size == 4) *reinterpret_cast<i32*>(at) = i32(index);
                else *reinterpret_cast<i64*>(at) = index;
            }
            return;
        }
        Counter rows(box, value.row_axis);
        do repeat(to.data + rows.offset(to.strides), &bits_, size, elements_from(box, value.row_axis));
        while (rows.advance());
    }

private:
    const u64 bits_;
    const i64 axis_;
};

int added(Pass& pass, std::unique_ptr<Stage> stage, std::vector<int> sources, Shape shape, Type type) {
    const int result = pass.add_value(std::move(shape), type);
    stage->sources = std::move(sources), stage->results = {result};
    pass.add_stage(std::move(stage), false);
    return result;
}

}  // namespace

int add_remap(Pass& pass, int source, Shape shape, std::vector<AxisMap> maps, Border border, u64 fill_bits) {
    require(maps.size() == pass.value(source).shape.size(), "dimensions differ");
    std::vector<bool> is_taken(shape.size());
    for (const AxisMap& map : maps) {
        require(map.axis >= -1 && map.axis < i64(shape.size()) && (map.axis < 0 || !is_taken[map.axis]), "bad axis");
        const double length = map.axis < 0 ? 1 : double(shape[map.axis]);
        require(map.repeat >= 1 && std::abs(double(map.start)) + std::abs(double(map.step)) * length < 0x1p60,
                "bad map");
        if (map.axis >= 0) is_taken[map.axis] = true;
    }
    return added(pass, std::make_unique<RemapStage>(std::move(maps), border, fill_bits), {source}, std::move(shape),
                 pass.value(source).type);
}

int add_fill(Pass& pass, Shape shape, Type type, u64 bits) {
    return added(pass, std::make_unique<FillStage>(bits, -1), {}, std::move(shape), type);
}

int add_position(Pass& pass, Shape shape, Type type, std::size_t axis) {
    require(axis < shape.size() && (type == Type::i32 || type == Type::i64), "bad position");
    for (std::size_t other = 0; other < shape.size(); ++other)
        require(other == axis || shape[other] == 1, "bad position");
    return added(pass, std::make_unique<FillStage>(0, i64(axis)), {}, std::move(shape), type);
}

int add_concat(Pass& pass, std::vector<int> sources, std::size_t axis) {
    require(!sources.empty() && axis < pass.value(sources[0]).shape.size(), "bad axis");
    Shape shape = pass.value(sources[0]).shape;
    const Type type = pass.value(sources[0]).type;
    i64 length = 0;
    for (const int source : sources) {
        const Value& part = pass.value(source);
        require(part.type == type && part.shape.size() == shape.size(), "the parts differ");
        length += shape[axis] = part.shape[axis];
        require(part.shape == shape, "the parts differ");
    }
    shape[axis] = length;
    return added(pass, std::make_unique<ConcatStage>(axis), std::move(sources), std::move(shape), type);
}

}  // namespace gpufilt
