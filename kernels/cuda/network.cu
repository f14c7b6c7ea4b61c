// A rank in a small window, by a selection network in registers.
//
// The window is LINES lines of LENGTH values. A thread moves down RUN outputs and sorts one new
// line for each. Needs PLANES, SIZE_Y and SIZE_X, and three generated functions:
//   read_line(values, line)   loads a line from the tile, and sorts it if lines are shared
//   select_rank(lines)        the network
//   largest(lines)            the window's top key, which is NaN's if it holds one

constexpr int PITCH = WIDTH + (SIZE_X - 1) * CHANNELS;

extern "C" __global__ void __launch_bounds__(THREADS, 2)
    network(SOURCE_PARAMETERS, TARGET_PARAMETERS, Frame frame, Fill fill) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const values = reinterpret_cast<Value*>(shared_memory);
    const Tile tile(frame);
#pragma unroll 1
    for (int plane = 0; plane < PLANES; ++plane)
        tile.load(values + plane * (HEIGHT + SIZE_Y - 1) * PITCH, PITCH, in, fill, plane, 0, 0, SIZE_Y, SIZE_X);
    __syncthreads();
    if (!tile.has_outputs()) return;

    Value lines[RUN + LINES - 1][LENGTH];
#pragma unroll
    for (int i = 0; i < RUN + LINES - 1; ++i) {
        read_line(values + tile.corner(PITCH) + i * PITCH, lines[i]);
        const int r = i - (LINES - 1);
        if (r < 0) continue;
        const bool has_nan = IN_IS_FLOAT && largest(lines + r) == ~Value(0);
        const Value selected = select_rank(lines + r);
        tile.store(out, r, has_nan ? ~Value(0) : selected);
    }
}
