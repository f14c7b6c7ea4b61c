// A pixel's rank in a small window, by comparing it with every element.
#include <cmath>

#include "kernels.hpp"
#include "reduce.hpp"
#include "rows.hpp"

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
                      Key* __restrict larger = scratch[0], * __restrict largest = scratch[1];
                      std::vector<const void*> rows(count);
                      for (i64 y = 0; y < tile.rows; ++y) {
                          ring.advance(y, frame.y.size);
                          for (i64 i = 0; i < count; ++i) rows[i] = ring.at(offsets[i], channels);
                          const Key* pixels = ring.at(centre, channels);
                          for_blocks<vectors * lanes>(writer.length, [&](i64 x) INLINED {
                              Vec<Key> own[vectors], counts[vectors] = {};
                              unrolled<vectors>([&](int v) INLINED { own[v] = load(pixels + x + v * lanes); });
                              for (const void* row : rows)
                                  unrolled<vectors>([&](int v) INLINED {
                                      counts[v] -=
                                          Vec<Key>(load(static_cast<const Key*>(row) + x + v * lanes) > own[v]);
                                  });
                              unrolled<vectors>([&](int v) INLINED { store(larger + x + v * lanes, counts[v]); });
                          });
                          double* __restrict out = writer.line(y);
                          for (i64 x = 0; x < writer.length; ++x)
                              out[x] = double(i32(count) - i32(larger[x])) * scale / double(count);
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
