// The minimum or maximum over some axes. Neither depends on the order in which tiles arrive.
#include <numeric>

#include "passes/stages.hpp"
#include "pointwise/elementwise.hpp"

namespace gpufilt {
namespace {

constexpr i64 kFoldedVectors = 4, kFoldedBytes = kFoldedVectors * kVectorBytes, kBlocksAtOnce = 24;

// Joins `blocks` consecutive runs of `count` elements into `best`.
using Fold = void (*)(void* best, const void* values, i64 count, i64 blocks);

template <class T, bool Maximum, bool Finite> void fold(void* into, const void* from, i64 count, i64 blocks) {
    T* const best = static_cast<T*>(into);
    const T* const values = static_cast<const T*>(from);
    const auto joined = [](auto known, auto value) INLINED {
        if constexpr (Finite) value += value * 0;  // NaN for an infinity, and a NaN loses the comparison.
        const auto better = Maximum ? greater(value, known) : lesser(value, known);
        if constexpr (std::is_floating_point_v<T> && !Finite) return value != value ? value : better;
        else return better;
    };
    i64 x = 0;
    for (; x + kFoldedVectors * kLanes<T> <= count; x += kFoldedVectors * kLanes<T>) {
        Vec<T> held[kFoldedVectors];
        unrolled<kFoldedVectors>([&](int v) INLINED { held[v] = load(best + x + v * kLanes<T>); });
        for (const T* at = values + x; at < values + blocks * count; at += count)
            unrolled<kFoldedVectors>([&](int v) INLINED { held[v] = joined(held[v], load(at + v * kLanes<T>)); });
        unrolled<kFoldedVectors>([&](int v) INLINED { store(best + x + v * kLanes<T>, held[v]); });
    }
    for (i64 block = 0; x < count && block < blocks; ++block)
        for (i64 i = x; i < count; ++i) best[i] = joined(best[i], values[block * count + i]);
}

template <class T> std::pair<Fold, u64> method_for(bool maximum, bool finite) {
    constexpr bool is_real = std::is_floating_point_v<T>;
    constexpr T highest = is_real ? std::numeric_limits<T>::infinity() : std::numeric_limits<T>::max();
    const T neutral = !maximum ? highest : is_real ? T(-highest) : std::numeric_limits<T>::min();
    u64 bits = 0;
    std::memcpy(&bits, &neutral, sizeof neutral);
    if (finite) return {maximum ? fold<T, true, is_real> : fold<T, false, is_real>, bits};
    return {maximum ? fold<T, true, false> : fold<T, false, false>, bits};
}

std::pair<Fold, u64> method_of(Type type, bool maximum, bool finite) {
    static constexpr decltype(&method_for<u8>) by_type[] = {
        nullptr,         method_for<u8>,  method_for<i8>,  method_for<u16>, method_for<i16>,   method_for<u32>,
        method_for<i32>, method_for<u64>, method_for<i64>, nullptr,         method_for<float>, method_for<double>};
    require(by_type[int(type)], "no extreme of this type");
    return by_type[int(type)](maximum, finite);
}

class ReduceStage : public Stage {
public:
    ReduceStage(Loop join, Fold fold, u64 neutral, int target)
        : join_(std::move(join)), fold_(fold), neutral_(neutral), target_(target) {}

    void prepare(const std::vector<View>& arrays, const std::vector<Value>& values) const override {
        const Value& target = values[target_];
        const Box whole = whole_box(target.shape);
        Counter elements(whole, whole.size());
        do
            std::memcpy(arrays[target_].data + elements.offset(arrays[target_].strides), &neutral_,
                        size_of(target.type));
        while (elements.advance());
    }

    void declare(const Box& box, Workspace& workspace) const override { workspace.need(sources[0], box); }

    void compute(const Box& box, const Workspace& workspace) const override {
        const Value &source = workspace.values[sources[0]], &target = workspace.values[target_];
        const std::size_t row = source.row_axis;
        const i64 size = size_of(source.type), channels = elements_from(box, row + 1);
        const i64 pixel_bytes = size * channels;
        // Whole pixels and whole groups of vectors.
        const i64 block = kFoldedBytes / std::gcd(kFoldedBytes, pixel_bytes);
        const bool joins_pixels = target.shape[row] == 1;
        // One part for each index that the target keeps apart; within a part, rows are joined as vectors.
        Box parts = box, part = box;
        for (std::size_t axis = 0; axis < box.size(); ++axis) {
            const bool is_kept = axis < row && target.shape[axis] > 1;
            (is_kept ? part : parts)[axis].length = 1;
        }
        if (!joins_pixels) parts[row].length = divide_up(box[row].length, block);
        if (is_settled(workspace)) return;
        std::vector<u64> memory(2 * divide_up(block * pixel_bytes, 8));
        Counter outer(parts, row + 1);
        do {
            for (std::size_t axis = 0; axis < row; ++axis) part[axis].start = box[axis].start + outer.index[axis];
            const i64 skipped = outer.index[row] * block;
            if (!joins_pixels) part[row] = {box[row].start + skipped, std::min(block, box[row].length - skipped)};
            char *best = reinterpret_cast<char*>(memory.data()), *spare = best + memory.size() * 4;
            const View from = workspace.view(sources[0], part);
            i64 pixels = std::min(block, part[row].length);
            repeat(best, &neutral_, size, pixels * channels);
            Box lines = part;
            i64 length = part[row].length;
            // Rows that follow one another are one row.
            for (std::size_t axis = row;
                 joins_pixels && axis > 0 &&
                 (lines[axis - 1].length == 1 || from.strides[axis - 1] == length * pixel_bytes);
                 --axis)
                length *= std::exchange(lines[axis - 1].length, 1);
            Counter rows(lines, row);
            do {
                const char* const line = from.data + rows.offset(from.strides);
                for (i64 x = 0; x + pixels <= length; x += kBlocksAtOnce * pixels) {
                    fold_(best, line + x * pixel_bytes, pixels * channels,
                          std::min(kBlocksAtOnce, (length - x) / pixels));
                    checkpoint(std::min(kBlocksAtOnce * pixels, length) * channels);
                }
                // The last block overlaps the one before it, which changes no extreme.
                fold_(best, line + (length - pixels) * pixel_bytes, pixels * channels, 1);
            } while (rows.advance());
            for (; joins_pixels && pixels > 1; pixels -= pixels / 2, std::swap(best, spare))
                join_(spare, best, best + pixels / 2 * pixel_bytes, nullptr, (pixels - pixels / 2) * channels);
            merge(best, part, row, pixels, workspace);
        } while (outer.advance());
    }

private:
    // Whether the one result is an integer that nothing can beat.
    bool is_settled(const Workspace& workspace) const {
        const Value& target = workspace.values[target_];
        if (is_float(target.type) || std::any_of(target.shape.begin(), target.shape.end(), [](i64 n) { return n > 1; }))
            return false;
        const u64 unbeatable = ~neutral_;
        const std::lock_guard<std::mutex> lock(workspace.mutex);
        return !std::memcmp(workspace.held(target_).data, &unbeatable, size_of(target.type));
    }

    void merge(const char* best, Box part, std::size_t row, i64 pixels, const Workspace& workspace) const {
        const Value& target = workspace.values[target_];
        const i64 size = size_of(target.type);
        View to = workspace.held(target_);
        for (std::size_t axis = 0; axis < part.size(); ++axis) {
            to.strides[axis] *= target.shape[axis] > 1;
            to.data += part[axis].start * to.strides[axis];
            if (axis <= row) part[axis].length = axis == row ? pixels : 1;
        }
        const std::lock_guard<std::mutex> lock(workspace.mutex);
        Counter elements(part, part.size());
        do {
            alignas(8) char joined[8];
            char* const at = to.data + elements.offset(to.strides);
            join_(joined, at, best, nullptr, 1);
            std::memcpy(at, joined, size);
            best += size;
        } while (elements.advance());
    }

    const Loop join_;
    const Fold fold_;
    const u64 neutral_;
    const int target_;
};

}  // namespace

void add_reduce(Pass& pass, int source, int target, bool maximum, bool finite) {
    const Value &in = pass.value(source), &out = pass.value(target);
    require(in.shape == pass.shape() && out.maker < 0 && out.type == in.type && out.shape.size() == in.shape.size(),
            "the target does not fit");
    for (std::size_t axis = 0; axis < in.shape.size(); ++axis)
        require(out.shape[axis] == 1 || out.shape[axis] == in.shape[axis], "the target does not fit");
    Loop join = loop_for(maximum ? "maximum" : "minimum", {in.type, in.type}, in.type);
    const auto [fold, neutral] = method_of(in.type, maximum, finite);
    auto stage = std::make_unique<ReduceStage>(std::move(join), fold, neutral, target);
    stage->sources = {source, target};
    pass.write_to(target);
    pass.add_stage(std::move(stage), true);
}

}  // namespace gpufilt
