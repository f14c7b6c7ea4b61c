// Correlation along one axis, with any number of taps: they pass through the tile CHUNK at a time.

constexpr int LINE = 128;  // Taps in one sum.

DEVICE Value share_inside(const Value* __restrict__ weights, const Axis& axis, Index output, Value total) {
    const Index count = axis.inside(output), first = greater(axis.before - output, Index(0));
    if (count == axis.size) return 1;
    Value inside = 0;
    ROLLED for (Index k = first; k < first + count; ++k) inside += weights[k];
    return inside != 0 ? inside / total : 1;
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    axis(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ weights, Lines lines, Value total,
         Value offset, Fill fill, Prescale prescale, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const tile = reinterpret_cast<Value*>(shared_memory);
    const LineTile mine(lines, first_block + blockIdx.x, SPAN);
    const bool is_needed = mine.has_outputs(SPAN) && !mine.is_between_lines();
    Value sums[RUN] = {}, references[RUN];
    for (Index done = 0; done < lines.axis.size; done += CHUNK) {
        const int count = lesser<Index>(CHUNK, lines.axis.size - done);
        if (done) __syncthreads();
        mine.load(tile, in, done, SPAN + count - 1, fill, prescale);
        __syncthreads();
        if (IS_ODD && !done && is_needed) UNROLLED
            for (int r = 0; r < RUN; ++r)
                references[r] = reference_from(tile[(mine.group * RUN + r) * LANES + mine.lane]);
        ROLLED for (int k = 0; k < count && is_needed; k += LINE)
            add_line<LANES>(sums, tile + (mine.group * RUN + k) * LANES + mine.lane, weights + done + k,
                            lesser(LINE, count - k), references);
    }
    mine.store(tile, sums, SPAN, out, [&](Value sum, Index position) {
        if (SHRUNK) sum /= share_inside(weights, lines.axis, position, total);
        return prescale.raised(sum) + offset;
    });
}
