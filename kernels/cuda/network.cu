// A rank in a small window, by a selection network in registers.
//
// The window is LINES lines of LENGTH values. A thread moves down RUN outputs and sorts one new
// line for each. Needs PLANES, SIZE_Y and SIZE_X, and three generated functions:
//   read_line(cells, line)    loads a line from the tile, and sorts it if lines are shared
//   select_rank(lines)        the network
//   largest(lines)            the window's top key, which is NaN's if it holds one

constexpr int DEPTH = HEIGHT + SIZE_Y - 1;
constexpr int SWEEPS = (DEPTH - 1) / (THREADS / (PITCH / PACK)) + 1;  // Of the block's loads over a plane.

extern "C" __global__ void __launch_bounds__(THREADS, 512 / THREADS)
    network(SOURCE_PARAMETERS, TARGET_PARAMETERS, Frame frame, Fill fill) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Cell* const cells = reinterpret_cast<Cell*>(shared_memory);
    const Tile tile(frame, blockIdx.x);
    Piece piece{0, 0, 0, SIZE_Y, SIZE_X};
    ROLLED for (; piece.plane < PLANES; ++piece.plane)
        tile.load<greater(lesser(SWEEPS, 6), IN_FLIGHT / PARTS)>(cells + piece.plane * DEPTH * PITCH, in, fill, piece);
    __syncthreads();
    if (!tile.has_outputs()) return;

    Cell lines[RUN + LINES - 1][LENGTH], results[RUN];
    UNROLLED for (int i = 0; i < RUN + LINES - 1; ++i) {
        read_line(cells + tile.corner(piece) + i * PITCH, lines[i]);
        const int r = i - (LINES - 1);
        if (r < 0) continue;
        const Cell top = largest(lines + r), selected = select_rank(lines + r);
        results[r] = IN_IS_FLOAT && part_of(top, 0) == ~Value(0) ? top : selected;
    }
    tile.store(out, results);
}
