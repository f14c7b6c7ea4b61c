// Minimum or maximum over any footprint, as horizontal runs. The tile is doubled into extremes of
// 2, 4, 8... pixels, and two lookups at the right level cover a run.

// Level 0 loads a piece of the window; each further level doubles the one before it. The lookups
// from the previous step's `end` to this one's then apply.
struct Step {
    int plane, y, x, rows, pixels, level, end;
};

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    runs(SOURCE_PARAMETERS, TARGET_PARAMETERS, const int* __restrict__ table, const int* __restrict__ lookups,
         Frame frame, int steps, int pitch, int tile_size, Fill fill) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* values = reinterpret_cast<Value*>(shared_memory);
    Value* spare = values + tile_size;
    const Tile tile(frame);
    Value best[RUN];
#pragma unroll
    for (int r = 0; r < RUN; ++r) best[r] = OPERATION == MINIMUM ? ~Value(0) : Value(0);

    for (int s = 0, lookup = 0; s < steps; ++s) {
        const Step step = reinterpret_cast<const Step*>(table)[s];
        if (step.level == 0) {
            __syncthreads();
            tile.load(values, pitch, in, fill, step.plane, step.y, step.x, step.rows, step.pixels);
        } else {
            const int half = CHANNELS << (step.level - 1), columns = tile.width + step.pixels * CHANNELS - 2 * half;
            for (int i = tile.band; i < tile.height + step.rows - 1; i += BANDS)
                for (int at = i * pitch + tile.column; at < i * pitch + columns; at += WIDTH)
                    spare[at] = join(values[at], values[at + half]);
            Value* const doubled = spare;
            spare = values, values = doubled;
        }
        __syncthreads();
        for (; lookup < step.end && tile.has_outputs(); ++lookup) {
            const Value* const column = values + tile.corner(pitch) + lookups[lookup];
#pragma unroll
            for (int r = 0; r < RUN; ++r) best[r] = join(best[r], column[r * pitch]);
        }
    }
    if (!tile.has_outputs()) return;
#pragma unroll
    for (int r = 0; r < RUN; ++r) tile.store(out, r, best[r]);
}
