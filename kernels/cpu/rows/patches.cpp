#include "rows/patches.hpp"

namespace gpufilt {
namespace {

// Rows of fewer vectors are copied sooner than their ends are done apart.
constexpr i64 kFewestVectorsInPlace = 6;

// The outputs at one end of a row, in whole vectors.
template <class T> i64 end_length(const Frame& frame) {
    return round_up((frame.x.size - 1) * frame.channels, kLanes<T>);
}

}  // namespace

template <class T, class Stored>
PatchFilter<T, Stored>::PatchFilter(const Frame& frame, const Tile& tile, i64 cost, Stored nan)
    : frame_(frame), writer_(frame, tile, cost, kBandRows, kVectorsAlong * kVectorBytes),
      depth_(frame.y.span(kBandRows)), halo_((frame.x.size - 1) * frame.channels),
      in_place_(writer_.length >= std::max(kFewestVectorsInPlace * kLanes<T>, 4 * end_length<T>(frame))),
      ring_(frame, tile, depth_, in_place_, nan, kVectorBytes), middle_(writer_.length), rows_(depth_),
      copies_(in_place_ ? 2 * depth_ : 0, end_length<T>(frame) + halo_ + kLanes<T>),
      beyond_(tile.rows % kPatchRows ? 1 : 0, writer_.length) {
    if (!in_place_) return;
    left_ = ring_.reader.direct_first();
    middle_ = ring_.reader.direct_length() - halo_;
    const i64 right = writer_.length - left_ - middle_;
    ends_.reserve(2);
    if (left_) add_end(0, round_up(left_, kLanes<T>), 0);
    if (right) add_end(writer_.length - round_up(right, kLanes<T>), round_up(right, kLanes<T>), depth_);
}

template <class T, class Stored> PatchFilter<T, Stored>::~PatchFilter() = default;

template <class T, class Stored> void PatchFilter<T, Stored>::add_end(i64 first_output, i64 outputs, i64 first_copy) {
    const Margins& margins = ring_.reader.margins();
    const i64 first = std::max(first_output, left_);
    const i64 stop = std::min(first_output + outputs + halo_, left_ + middle_ + halo_);
    End& end = ends_.emplace_back(End{first_output, outputs, first - left_, stop - first, first - first_output});
    for (const auto [to, from] : margins.copied)
        if (to >= first_output && to < first_output + outputs + halo_)
            end.border.push_back({to - first_output, from - left_});
    end.rows.resize(depth_);
    for (i64 row = 0; row < depth_; ++row) {
        // A constant border is never written again.
        Stored* const copy = copies_[first_copy + row] + kLanes<T>;
        if (margins.are_filled) std::fill_n(copy, outputs + halo_, ring_.reader.fill());
        end.rows[row] = copy;
    }
}

template <class T, class Stored> void PatchFilter<T, Stored>::copy_end(const End& end, i64 depth) {
    // Whole vectors lie within an image's row from the left end on, and up to the right one.
    constexpr i64 lanes = kLanes<T>;
    const i64 count = round_up(end.inside, lanes), skipped = end.first_output ? count - end.inside : 0;
    const i64 start = end.start - skipped, pitch = copies_.pitch();
    const Stored* const* const rows = rows_.data();
    Stored* const first = const_cast<Stored*>(end.rows[0]);
    for (i64 x = 0; x < count; x += lanes) {
        Stored* to = first + end.lead - skipped + x;
        for (i64 row = 0; row < depth; ++row, to += pitch)
            std::memcpy(to, rows[row] + start + x, lanes * sizeof(Stored));
    }
    for (const auto [at, source] : end.border) {
        Stored* to = first + at;
        for (i64 row = 0; row < depth; ++row, to += pitch) *to = rows[row][source];
    }
}

template <class T, class Stored> bool PatchFilter<T, Stored>::filter_band(i64 first, i64 stop) {
    const i64 height = round_up(stop - first, kPatchRows), depth = frame_.y.span(height);
    const Reader<Stored>& reader = ring_.reader;
    if (in_place_ && reader.has_in_place(first, depth)) {
        reader.list_in_place(first, depth, rows_.data());
    } else {
        ring_.advance(first, depth);
        std::copy_n(ring_.rows(), depth, rows_.data());
    }
    if (gives_up_at_nan_ && reader.saw_nan) return false;
    for (const End& end : ends_) copy_end(end, depth);

    T* out[3][kBandRows];
    Ahead ahead[kBandRows];
    for (i64 row = 0; row < height; ++row) {
        T* const line = first + row < stop ? writer_.line(first + row) : beyond_[0];
        out[0][row] = line + left_;
        for (std::size_t i = 0; i < ends_.size(); ++i) out[1 + i][row] = line + ends_[i].first_output;
        if (!frame_.is_cached) ahead[row] = reader.ahead(first + row + frame_.y.span(kPatchRows));
    }
    Patch<T, Stored> patches[3 * kBandRows / kPatchRows], *next = patches;
    for (i64 row = 0; row < height; row += kPatchRows) {
        *next++ = {&rows_[row], &out[0][row], middle_, frame_.is_cached ? nullptr : &ahead[row]};
        for (std::size_t i = 0; i < ends_.size(); ++i)
            *next++ = {&ends_[i].rows[row], &out[1 + i][row], ends_[i].outputs, nullptr};
    }
    filter({patches, next});
    writer_.commit(first, stop);
    return true;
}

#define INSTANTIATE(T) template class PatchFilter<T>;
FOR_EACH_WORKING_TYPE(INSTANTIATE)
template class PatchFilter<i16, u8>;

}  // namespace gpufilt
