// Minimum or maximum over any footprint, as horizontal runs. The tile is doubled into extremes of
// 2, 4, 8... pixels, and two lookups at the right level cover a run.

// Level 0 loads a piece of the window; each further level doubles the one before it. The lookups
// from the previous step's `end` to this one's then apply.
struct Step {
    Piece piece;
    int level, end;
};

extern "C" __global__ void __launch_bounds__(THREADS, 1024 / THREADS)
    runs(SOURCE_PARAMETERS, TARGET_PARAMETERS, const int* __restrict__ table, const int* __restrict__ lookups,
         Frame frame, int steps, int tile_size, Fill fill, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Cell* cells = reinterpret_cast<Cell*>(shared_memory);
    Cell* spare = cells + tile_size;
    const Tile tile(frame, first_block + blockIdx.x);
    Value losers[PARTS];
    UNROLLED for (Value& loser : losers) loser = PAIRED ? In(NEUTRAL) : NEUTRAL;
    Cell best[RUN];
    UNROLLED for (Cell& each : best) each = cell_of(losers);

    ROLLED for (int s = 0, lookup = 0; s < steps; ++s) {
        const Step step = reinterpret_cast<const Step*>(table)[s];
        if (step.level == 0) {
            __syncthreads();
            tile.load<PACKS_IN_FLIGHT / PARTS>(cells, in, fill, step.piece);
        } else {
            // As one long row: no lookup reaches the cells that straddle two.
            const int half = CHANNELS << (step.level - 1), end = tile.rows_of(step.piece) * PITCH - half;
#pragma unroll 4
            for (int at = threadIdx.x; at < end; at += THREADS) spare[at] = join(cells[at], cells[at + half]);
            Cell* const doubled = spare;
            spare = cells, cells = doubled;
        }
        __syncthreads();
        const Cell* const corner = cells + tile.corner(step.piece);
        for (; lookup < step.end && tile.has_outputs(); ++lookup) {
            const Cell* const column = corner + lookups[lookup];
            UNROLLED for (int r = 0; r < RUN; ++r) best[r] = join(best[r], column[r * PITCH]);
        }
    }
    if (tile.has_outputs()) tile.store(out, best);
}
