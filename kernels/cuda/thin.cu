// One subiteration of thinning by table. Its tiles are single pixels, numbered along the whole stack.

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    thin(const In* __restrict__ in, Out* __restrict__ out, const unsigned char* __restrict__ removable, int* changed,
         Planes planes, int subiteration) {
    const Index at = Index(blockIdx.x) * THREADS + threadIdx.x;
    if (at >= planes.count * planes.height * planes.width) return;
    bool is_set = in[at] != 0;
    if (is_set) {
        Index rest = at;
        const Index x = planes.tiles_x.peel(rest), y = planes.tiles_y.peel(rest);
        int code = 0;
        UNROLLED for (int i = 0; i < 8; ++i) {
            // Anticlockwise from the east.
            const int dy = i % 4 == 0 ? 0 : i < 4 ? -1 : 1, dx = i % 4 == 2 ? 0 : i < 2 || i == 7 ? 1 : -1;
            const bool exists = planes.holds(y + dy, x + dx);
            code |= (exists & (in[exists ? at + dy * planes.width + dx : at] != 0)) << i;
        }
        if (removable[code] >> subiteration & 1) is_set = false, *changed = 1;
    }
    out[at] = is_set;
}
