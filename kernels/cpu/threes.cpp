#include "threes.hpp"

#include <numeric>

namespace gpufilt {
namespace {

// Shorter rows are copied sooner than their ends are done apart.
constexpr i64 kShortestInPlace = 16 * kVectorBytes;

}  // namespace

template <class T>
bool filter_threes(const Frame& frame, const Tile& tile, const std::function<void(const Threes<T>&)>& kernel) {
    constexpr int height = kThreesHeight, depth = height + 2;
    const Writer<T> writer(frame, tile, 16, height, kCacheLine);
    const bool in_place = tile.pixels >= 16 && writer.length * i64(sizeof(T)) >= kShortestInPlace;
    Ring<T> ring(frame, tile, depth, in_place);
    const Reader<T>& reader = ring.reader;
    const i64 halo = 2 * frame.channels, left = in_place ? reader.direct_first() : 0;
    const i64 middle = in_place ? reader.direct_length() - halo : writer.length, right = writer.length - left - middle;

    // Where each element of the two ends comes from, laid one after the other.
    std::vector<i32> ends;
    if (middle < writer.length) {
        ends.resize(reader.length());
        std::iota(ends.begin(), ends.end(), i32(-left));
        reader.pad(ends.data(), -1);
        ends.erase(ends.begin() + (left ? left + halo : 0), ends.end() - (right ? right + halo : 0));
    }
    Rows<T> copies(depth + height, i64(ends.size())), beyond(tile.rows % height > 0, writer.length);
    Threes<T> band{{}, {}, middle, {}}, edges{{}, {}, i64(ends.size()) - halo, {}};
    for (int r = 0; r < depth; ++r) edges.rows[r] = copies[r];
    for (int r = 0; r < height; ++r) edges.out[r] = copies[depth + r];

    for (i64 y = 0; y < tile.rows; y += height) {
        ring.advance(y, depth);
        if (reader.saw_nan && !kIsArithmetic<T>) return false;
        std::copy_n(ring.rows(), depth, band.rows);
        for (int r = 0; r < height; ++r) band.out[r] = (y + r < tile.rows ? writer.line(y + r) : beyond[0]) + left;
        for (int r = 0; r < height; ++r) band.ahead[r] = reader.ahead(y + depth + r);
        for (int r = 0; r < depth; ++r) {
            T* __restrict to = copies[r];
            for (const i32 from : ends) *to++ = from < 0 ? reader.fill() : band.rows[r][from];
        }
        kernel(band);
        if (!ends.empty()) kernel(edges);
        for (int r = 0; r < std::min<i64>(height, tile.rows - y); ++r) {
            if (left) std::copy_n(edges.out[r], left, band.out[r] - left);
            if (right) std::copy_n(edges.out[r] + edges.length - right, right, band.out[r] + middle);
            writer.commit(y + r);
        }
    }
    return true;
}

#define INSTANTIATE(T) \
    template bool filter_threes(const Frame&, const Tile&, const std::function<void(const Threes<T>&)>&);
FOR_EACH_WORKING_TYPE(INSTANTIATE)

}  // namespace gpufilt
