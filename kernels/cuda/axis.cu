// Correlation along one axis, with any number of taps: they pass through the tile CHUNK at a time.

constexpr int LINE = 128;  // Taps in one sum.

DEVICE Value shrink_gain(const Value* __restrict__ weights, const Axis& axis, Index output, Value total) {
    const Index count = axis.inside(output), first = greater(axis.before - output, Index(0));
    if (count == axis.size) return 1;
    Value inside = 0;
    ROLLED for (Index k = first; k < first + count; ++k) inside += weights[k];
    return inside != 0 ? total / inside : 0;
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    axis(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ weights, Lines lines, Value total,
         Value offset, Fill fill, Prescale prescale, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const tile = reinterpret_cast<Value*>(shared_memory);
    const LineTile mine(lines, first_block + blockIdx.x, SPAN);
    const bool is_needed = mine.has_outputs(SPAN) && !mine.is_between_lines();
    Value sums[RUN] = {};
    for (Index done = 0; done < lines.axis.size; done += CHUNK) {
        const int count = lesser<Index>(CHUNK, lines.axis.size - done);
        if (done) __syncthreads();
        mine.load(tile, in, done, SPAN + count - 1, fill, prescale);
        __syncthreads();
        ROLLED for (int k = 0; k < count && is_needed; k += LINE) add_line<LANES>(
            sums, tile + (mine.group * RUN + k) * LANES + mine.lane, weights + done + k, lesser(LINE, count - k));
    }
    mine.store(tile, sums, SPAN, out, [&](Value sum, Index position) {
        if (SHRUNK) sum *= shrink_gain(weights, lines.axis, position, total);
        return prescale.raised(sum) + offset;
    });
}
