// Correlation along one axis, with any number of taps: they pass through the tile CHUNK at a time.

DEVICE Value shrink_gain(const Value* __restrict__ weights, const Axis& axis, Index output, Value total) {
    const Index count = axis.inside(output), first = greater(axis.before - output, Index(0));
    if (count == axis.size) return 1;
    Value inside = 0;
#pragma unroll 1
    for (Index k = first; k < first + count; ++k) inside += weights[k];
    return inside != 0 ? total / inside : 0;
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    axis(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ weights, Lines lines, Value total,
         Value offset, Fill fill, Prescale prescale) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const tile = reinterpret_cast<Value*>(shared_memory);
    const LineTile mine(lines, SPAN);
    Value sums[RUN] = {};
    for (Index done = 0; done < lines.axis.size; done += CHUNK) {
        const int count = lesser<Index>(CHUNK, lines.axis.size - done);
        if (done) __syncthreads();
        mine.load(tile, in, done, SPAN + count - 1, fill, prescale);
        __syncthreads();
        if (mine.has_outputs(SPAN))
            add_line(sums, tile + mine.group * RUN * LANES + mine.lane, LANES, weights + done, count);
    }
    mine.store(tile, sums, SPAN, out, [&](Value sum, Index position) {
        if (lines.border == SHRINK) sum *= shrink_gain(weights, lines.axis, position, total);
        return prescale.raised(sum) + offset;
    });
}
