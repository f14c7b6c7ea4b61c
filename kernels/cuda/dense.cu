// Correlation with any weights. The window passes through the tile a piece at a time, and each
// thread slides down its column. Weights are stored as (plane, x, y).

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    dense(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ weights, Frame frame, int planes,
          int piece_rows, int piece_pixels, Value offset, Fill fill) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const values = reinterpret_cast<Value*>(shared_memory);
    const Tile tile(frame);
    const int pitch = WIDTH + (piece_pixels - 1) * CHANNELS, size_y = frame.y.size, size_x = frame.x.size;
    Value totals[RUN] = {};
    for (int plane = 0; plane < planes; ++plane)
        for (int dy = 0; dy < size_y; dy += piece_rows)
            for (int dx = 0; dx < size_x; dx += piece_pixels) {
                const int rows = lesser(piece_rows, size_y - dy), pixels = lesser(piece_pixels, size_x - dx);
                __syncthreads();
                tile.load(values, pitch, in, fill, plane, dy, dx, rows, pixels);
                __syncthreads();
                for (int x = 0; x < pixels && tile.has_outputs(); ++x) {
                    // A sum for each column keeps the rounding error within the stated accuracy.
                    Value sums[RUN] = {};
                    add_line(sums, values + tile.corner(pitch) + x * CHANNELS, pitch,
                             weights + (plane * size_x + dx + x) * size_y + dy, rows);
#pragma unroll
                    for (int r = 0; r < RUN; ++r) totals[r] += sums[r];
                }
            }
    if (!tile.has_outputs()) return;
#pragma unroll
    for (int r = 0; r < RUN; ++r) tile.store(out, r, totals[r] + offset);
}
