// Mean or extreme of RUN or more neighbours along contiguous lines.
//
// A thread's RUN windows share their middle, which it joins from other threads' totals. Each then
// adds a suffix of the thread's own run and a prefix of what follows. Nothing is subtracted.

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    box_rows(SOURCE_PARAMETERS, TARGET_PARAMETERS, Lines lines, Value offset, Fill fill, Prescale prescale) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const tile = reinterpret_cast<Value*>(shared_memory);
    Value* const totals = tile + SPAN * LANES;
    const int size = lines.axis.size, outputs = (SPAN - size + 1) / RUN * RUN;
    const LineTile mine(lines, blockIdx.x, outputs);
    mine.load(tile, in, 0, outputs + size - 1, fill, prescale);
    __syncthreads();

    const Value* const own = tile + mine.group * RUN * LANES + mine.lane;
    Value results[RUN];
    if (mine.has_outputs(outputs + size - 1)) {
        results[RUN - 1] = own[(RUN - 1) * LANES];
        UNROLLED for (int r = RUN - 2; r >= 0; --r) results[r] = join(own[r * LANES], results[r + 1]);
        totals[threadIdx.x] = results[0];
    }
    __syncthreads();

    if (mine.has_outputs(outputs)) {
        // An extreme may start from a value that all of these windows hold.
        Value rest = OPERATION == MEAN ? Value(0) : results[RUN - 1];
        int next = RUN;
        ROLLED for (int group = 1; next + RUN <= size; next += RUN, ++group) rest =
            join(rest, totals[threadIdx.x + group * LANES]);
        ROLLED for (; next < size; ++next) rest = join(rest, own[next * LANES]);
        UNROLLED for (int r = 0; r < RUN; ++r) {
            if (r) rest = join(rest, own[(size + r - 1) * LANES]);
            results[r] = join(results[r], rest);
        }
    }
    mine.store(tile, results, outputs, out, [&](Value joined, Index position) {
        return finish_box(joined, lines.axis, lines.border, position, offset, prescale);
    });
}
