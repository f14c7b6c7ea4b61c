// Canny's suppression of non-maxima and its thresholds, given the gradient.
// `gpufilt._graph.primitives.Ridges` states the rule and why it has a tolerance.

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    ridges(const Value* __restrict__ dys, const Value* __restrict__ dxs, Out* __restrict__ out, Planes planes,
           Value low, Value high, int euclidean) {
    constexpr Value tan_22_5 = Value(13573.0 / 32768), above = Value(1 + 1e-11), nearly = Value(1 - 1e-11);
    const Pixel pixel(planes);
    if (!pixel.exists()) return;
    const auto size_of = [](Value v) { return v < 0 ? -v : v; };
    const auto strength = [&](int y, int x) {
        if (!pixel.has_neighbour(y, x)) return Value(0);
        const Value dy = dys[pixel.neighbour(y, x)], dx = dxs[pixel.neighbour(y, x)];
        return euclidean ? dy * dy + dx * dx : size_of(dy) + size_of(dx);
    };
    const Value own = strength(0, 0), dy = dys[pixel.at], dx = dxs[pixel.at], rise = size_of(dy), run = size_of(dx);
    bool is_ridge = own > low;
    if (is_ridge) {
        const bool level = rise < run * tan_22_5, steep = !level && rise - run - run > run * tan_22_5;
        const int y = level ? 0 : 1, x = steep ? 0 : !level && dy * dx < 0 ? -1 : 1;
        const Value later = strength(y, x);
        is_ridge =
            own > strength(-y, -x) * above && (own > later * above || ((level || steep) && own >= later * nearly));
    }
    out[pixel.at] = !is_ridge ? NO_RIDGE : own > high ? STRONG_RIDGE : WEAK_RIDGE;
}
