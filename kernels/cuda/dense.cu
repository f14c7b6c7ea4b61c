// Correlation with any weights. The window passes through the tile a piece at a time, and each
// thread slides down its column. Weights are stored as (plane, x, y). Those that were on the GPU already stay
// as (plane, y, x), and TAP_STRIDE is then their width.
//
// If ESTIMATED, a Fourier transform has given the sums. A NaN or an overflow spoils all of those,
// and then the block computes its own.

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    dense(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ weights,
#if ESTIMATED
          const Value* __restrict__ estimates,
#endif
          Frame frame, int planes, int piece_rows, int piece_pixels, Value offset, Fill fill, Prescale prescale,
          Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const values = reinterpret_cast<Value*>(shared_memory);
    const Tile tile(frame, first_block + blockIdx.x);
    const int size_y = frame.y.size, size_x = frame.x.size;
    Value totals[RUN] = {};
    bool is_summed = true;
#if ESTIMATED
    bool is_spoilt = false;
    UNROLLED for (int r = 0; r < RUN; ++r) if (tile.has_outputs() && tile.band * RUN + r < tile.height) totals[r] =
        estimates[tile.out_index(r)];
    UNROLLED for (int r = 0; r < RUN; ++r) is_spoilt |= totals[r] * 0 != 0;
    is_summed = __syncthreads_or(is_spoilt);
    UNROLLED for (int r = 0; r < RUN; ++r) totals[r] = is_summed ? 0 : totals[r];
#endif
    ROLLED for (int plane = 0; plane < planes && is_summed; ++plane)
        ROLLED for (int dy = 0; dy < size_y; dy += piece_rows)
            ROLLED for (int dx = 0; dx < size_x; dx += piece_pixels) {
        const Piece piece{plane, dy, dx, lesser(piece_rows, size_y - dy), lesser(piece_pixels, size_x - dx)};
        __syncthreads();
        tile.load(values, in, fill, piece, prescale);
        __syncthreads();
        if (!tile.has_outputs()) continue;
        const Value* column = values + tile.corner(piece);
        const int column_stride = TAP_STRIDE == 1 ? size_y : 1;
        const Value* taps = weights + plane * size_x * size_y + dx * column_stride + dy * TAP_STRIDE;
        ROLLED for (int x = 0; x < piece.pixels; ++x, column += CHANNELS, taps += column_stride)
            add_line<PITCH>(totals, column, taps, piece.rows);
    }
    if (!tile.has_outputs()) return;
    UNROLLED for (int r = 0; r < RUN; ++r) totals[r] = (is_summed ? prescale.raised(totals[r]) : totals[r]) + offset;
    tile.store(out, totals);
}
