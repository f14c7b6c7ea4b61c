// Spreads values to their neighbours, in place, until each tile is settled in itself. The host repeats the
// launch while `changed` is set. Blocks may see each other's changes early or late; values only go one way,
// so the end is the same.
//
// A pixel that has reached its bound is not looked at, which keeps the rim's neighbours from being read.

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    reconstruct(In* values, const In* __restrict__ bounds, const Index* __restrict__ offsets, int* changed,
                Planes planes, int taps) {
    constexpr int HEIGHT = THREADS / WIDTH * RUN;
    Index plane = blockIdx.x;
    const Index x = planes.tiles_x.peel(plane) * WIDTH + threadIdx.x % WIDTH;
    const Index y = planes.tiles_y.peel(plane) * HEIGHT + threadIdx.x / WIDTH * RUN;
    const Index first = (plane * planes.height + y) * planes.width + x;
    Value own[RUN], limits[RUN];
    UNROLLED for (int r = 0; r < RUN; ++r) {
        const Index at = planes.holds(y + r, x) ? first + r * planes.width : 0;
        own[r] = to_value(values[at]), limits[r] = to_value(bounds[at]);
    }
    for (bool moved = true; __syncthreads_or(moved);) {
        moved = false;
        UNROLLED for (int r = 0; r < RUN; ++r) {
            if (!planes.holds(y + r, x) || own[r] == limits[r]) continue;
            const Index at = first + r * planes.width;
            Value best = own[r];
#pragma unroll 4
            for (int tap = 0; tap < taps; ++tap) best = join(best, to_value(values[at + offsets[tap]]));
            best = OPERATION == MAXIMUM ? lesser(best, limits[r]) : greater(best, limits[r]);
            if (best != own[r]) values[at] = from_value(own[r] = best), moved = true;
        }
        if (moved) *changed = 1;
    }
}
