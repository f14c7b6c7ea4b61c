// Looks each code up in the tables of the tiles around its pixel, and blends the entries.
//
// `places` has every axis's positions among its tiles, one axis after another.

struct Cells {
    struct {
        Divisor length;
        Index first_place, tiles, stride;
    } axes[DIMENSIONS];
    Index count, entries;
};

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    interpolate(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ tables,
                const Value* __restrict__ places, Cells g) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const Index at = Index(blockIdx.x) * THREADS + threadIdx.x;
    if (at >= g.count) return;
    Index rest = at, near = in[at], steps[DIMENSIONS];
    Value shares[DIMENSIONS];
    UNROLLED for (int a = DIMENSIONS - 1; a >= 0; --a) {
        const Value place = places[g.axes[a].first_place + g.axes[a].length.peel(rest)];
        const Index tile = Index(place);
        near += tile * g.axes[a].stride, shares[a] = place - Value(tile);
        steps[a] = tile + 1 < g.axes[a].tiles ? g.axes[a].stride : 0;
    }
    near += rest * g.entries;
    Value total = 0;
#pragma unroll 8
    for (int corner = 0; corner < 1 << DIMENSIONS; ++corner) {
        Index entry = near;
        Value weight = 1;
        UNROLLED for (int a = 0; a < DIMENSIONS; ++a) {
            const bool is_far = corner >> a & 1;
            entry += is_far ? steps[a] : 0, weight *= is_far ? shares[a] : 1 - shares[a];
        }
        total += weight * tables[entry];
    }
    out.take(at, from_value(total));
}
