// Ranks of 8-bit values over any footprint of up to 255, one pixel per lane. The result is found a bit at
// a time, by counting the values below a candidate.
#include "base/kernels.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

using Bytes = Vec<i8>;  // Keys with their top bit flipped, since only signed bytes have a comparison.

template <int vectors> void select(const std::vector<const u8*>& window, u8 rank, u8* out, i64 length) {
    for_blocks<vectors * kVectorBytes>(length, [&](i64 x) INLINED {
        Vec<u8> found[vectors] = {};
        for (u8 bit = 128; bit; bit >>= 1) {
            Vec<u8> below[vectors] = {};
            Bytes candidates[vectors];
            unrolled<vectors>([&](int v) INLINED { candidates[v] = Bytes((found[v] | bit) ^ 128); });
#pragma GCC unroll 2
            for (const u8* const row : window)
                unrolled<vectors>([&, from = row + x](int v) INLINED {
                    below[v] = counted(below[v], Bytes(load(from + v * kVectorBytes)), candidates[v]);
                });
            unrolled<vectors>([&](int v) INLINED { found[v] |= Vec<u8>(below[v] <= rank) & bit; });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * kVectorBytes, found[v]); });
    });
}

}  // namespace

void bisected_rank(const Frame& frame, const u8* footprint, i64 rank) {
    const std::vector<Offset> offsets = offsets_of(frame, footprint);
    const i64 cost = 2 * i64(offsets.size());
    for_tiles(frame, {strip_pixels(frame, 8 * frame.window_planes() * frame.y.size, 1), 1, cost},
              [&](const Tile& tile) {
                  Ring<u8> ring(frame, tile, frame.y.size);
                  static constexpr auto loops = table_of<4>([](auto vectors) { return select<vectors>; });
                  const i64 vectors = evened(divide_up(tile.pixels * frame.channels, kVectorBytes), loops.size());
                  const Writer<u8> writer(frame, tile, cost, 1, vectors * kVectorBytes);
                  std::vector<const u8*> window(offsets.size());
                  for (i64 y = 0; y < tile.rows; ++y) {
                      ring.advance(y, frame.y.size);
                      for (i64 plane = 0; plane < ring.reader.planes(); ++plane)
                          for (i64 row = y ? frame.y.size - 1 : 0; row < frame.y.size; ++row) {
                              u8* const keys = const_cast<u8*>(ring.rows(plane)[row]);  // The ring's own copy.
                              for (i64 x = 0; x < ring.reader.length(); x += kVectorBytes)
                                  store(keys + x, load(keys + x) ^ 128);
                          }
                      for (std::size_t i = 0; i < offsets.size(); ++i) window[i] = ring.at(offsets[i], frame.channels);
                      loops[vectors - 1](window, u8(rank), writer.line(y), writer.length);
                      writer.commit(y);
                  }
              });
}

}  // namespace gpufilt
