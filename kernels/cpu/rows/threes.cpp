#include "rows/threes.hpp"

#include <numeric>

namespace gpufilt {
namespace {

// Shorter rows are copied sooner than their ends are done apart.
constexpr i64 kShortestInPlace = 16 * kVectorBytes;

// Sooner than a call of memmove, which a compiler would make of a plain loop.
template <class T> ALWAYS_INLINE void copy_few(const T* from, i64 count, T* to) {
    for (i64 i = 0; i < count; ++i) static_cast<volatile T*>(to)[i] = from[i];
}

}  // namespace

template <class T, class Stored>
bool filter_threes(const Frame& frame, const Tile& tile, const typename ThreesKernel<T, Stored>::type& kernel) {
    constexpr int height = kThreesHeight, depth = height + 2;
    const Writer<T> writer(frame, tile, 16, height, kCacheLine);
    const bool in_place = tile.pixels >= 16 && writer.length * i64(sizeof(T)) >= kShortestInPlace;
    Ring<Stored> ring(frame, tile, depth, in_place);
    Reader<Stored>& reader = ring.reader;
    const i64 stride = frame.y.stride_bytes, halo = 2 * frame.channels, left = in_place ? reader.direct_first() : 0;
    const i64 middle = in_place ? reader.direct_length() - halo : writer.length, right = writer.length - left - middle;

    // Where each element of the two ends comes from, laid one after the other.
    std::vector<i32> ends;
    if (middle < writer.length) {
        ends.resize(reader.length());
        std::iota(ends.begin(), ends.end(), i32(-left));
        reader.pad(ends.data(), -1);
        ends.erase(ends.begin() + (left ? left + halo : 0), ends.end() - (right ? right + halo : 0));
    }
    Rows<Stored> copies(depth, i64(ends.size()));
    Rows<T> results(height, i64(ends.size())), beyond(tile.rows % height > 0, writer.length);
    Threes<T, Stored> band{{}, {}, middle, {}}, edges{{}, {}, i64(ends.size()) - halo, {}};
    for (int r = 0; r < depth; ++r) edges.rows[r] = copies[r];
    for (int r = 0; r < height; ++r) edges.out[r] = results[r];

    for (i64 y = 0; y < tile.rows; y += height) {
        if (in_place && reader.has_in_place(y, depth + height)) {
            const char* row = reinterpret_cast<const char*>(reader.view(0, y, nullptr));
            for (int r = 0; r < depth; ++r, row += stride) band.rows[r] = reinterpret_cast<const Stored*>(row);
            for (int r = 0; r < height; ++r)
                band.ahead[r] = Ahead::of(frame.is_cached ? nullptr : row + r * stride, sizeof(Stored));
        } else {
            ring.advance(y, depth);
            std::copy_n(ring.rows(), depth, band.rows);
            for (int r = 0; r < height; ++r) band.ahead[r] = reader.ahead(y + depth + r);
        }
        if (reader.saw_nan && !kIsArithmetic<T>) return false;
        for (int r = 0; r < height; ++r) band.out[r] = (y + r < tile.rows ? writer.line(y + r) : beyond[0]) + left;
        for (int r = 0; r < depth; ++r) {
            Stored* __restrict to = copies[r];
            for (const i32 from : ends) *to++ = from < 0 ? reader.fill() : band.rows[r][from];
        }
        kernel(band);
        if (!ends.empty()) kernel(edges);
        for (int r = 0; r < std::min<i64>(height, tile.rows - y); ++r) {
            copy_few(edges.out[r], left, band.out[r] - left);
            copy_few(edges.out[r] + edges.length - right, right, band.out[r] + middle);
            writer.commit(y + r);
        }
    }
    return true;
}

#define INSTANTIATE_STORED(T, Stored) \
    template bool filter_threes<T, Stored>(const Frame&, const Tile&, const ThreesKernel<T, Stored>::type&);
#define INSTANTIATE(T) INSTANTIATE_STORED(T, T)
FOR_EACH_KEY_TYPE(INSTANTIATE)
INSTANTIATE(float)
INSTANTIATE(double)
INSTANTIATE_STORED(i16, u8)

}  // namespace gpufilt
