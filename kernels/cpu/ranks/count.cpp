// A pixel's rank in a small window, by comparing it with every element.
#include <cmath>

#include "base/kernels.hpp"
#include "rows/reduce.hpp"
#include "rows/rows.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {

void direct_pixel_rank(const Frame& frame, const u8* footprint, double scale) {
    const auto offsets = offsets_of(frame, footprint);
    const i64 count = i64(offsets.size()), channels = frame.channels;
    Offset centre{0, i32(frame.y.before), i32(frame.x.before)};
    for (const Axis& axis : frame.outer) centre.plane = i32(centre.plane * axis.size + axis.before);
    with_key_type(frame.in_type, [&](auto key) {
        using Key = decltype(key);
        constexpr int lanes = kLanes<Key>, vectors = 4;
        for_tiles(frame, {strip_pixels(frame, frame.window_planes() * frame.y.size + 8, sizeof(Key)), 1, count + 8},
                  [&](const Tile& tile) {
                      Ring<Key> ring(frame, tile, frame.y.size);
                      const Writer<double> writer(frame, tile, count);
                      Rows<Key> scratch(2, writer.length);
                      Rows<i32> totals(1, writer.length);
                      Key* __restrict larger = scratch[0], * __restrict largest = scratch[1];
                      std::vector<const void*> rows(count);
                      for (i64 y = 0; y < tile.rows; ++y) {
                          ring.advance(y, frame.y.size);
                          for (i64 i = 0; i < count; ++i) rows[i] = ring.at(offsets[i], channels);
                          const Key* pixels = ring.at(centre, channels);
                          std::fill_n(totals[0], writer.length, i32(count));
                          // In parts that the keys' type can count.
                          for (i64 first = 0, most = std::min<i64>(kHighest<Key>, count); first < count;
                               first += most) {
                              const i64 stop = std::min(first + most, count);
                              for_blocks<vectors * lanes>(writer.length, [&](i64 x) INLINED {
                                  Vec<Key> own[vectors], counts[vectors] = {};
                                  unrolled<vectors>([&](int v) INLINED { own[v] = load(pixels + x + v * lanes); });
                                  for (i64 i = first; i < stop; ++i)
                                      unrolled<vectors>([&, row = static_cast<const Key*>(rows[i]) + x](int v) INLINED {
                                          counts[v] = counted(counts[v], own[v], load(row + v * lanes));
                                      });
                                  unrolled<vectors>([&](int v) INLINED { store(larger + x + v * lanes, counts[v]); });
                              });
                              i32* __restrict const total = totals[0];
                              for (i64 x = 0; x < writer.length; ++x) total[x] -= i32(larger[x]);
                          }
                          double* __restrict out = writer.line(y);
                          for (i64 x = 0; x < writer.length; ++x) out[x] = double(totals[0][x]) * scale / double(count);
                          if (ring.reader.saw_nan) {
                              reduce_rows<Max, Key>(rows.data(), count, largest, writer.length);
                              for (i64 x = 0; x < writer.length; ++x)
                                  if (greater(largest[x], pixels[x]) == kHighest<Key>) out[x] = NAN;
                          }
                          writer.commit(y);
                      }
                  });
    });
}

}  // namespace gpufilt
