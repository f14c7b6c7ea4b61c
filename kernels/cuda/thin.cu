// One subiteration of thinning by table.

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    thin(const In* __restrict__ in, Out* __restrict__ out, const unsigned char* __restrict__ removable, int* changed,
         Planes planes, int subiteration) {
    const Pixel pixel(planes);
    if (!pixel.exists()) return;
    bool is_set = in[pixel.at] != 0;
    if (is_set) {
        int code = 0;
#pragma unroll
        for (int i = 0; i < 8; ++i) {
            // Anticlockwise from the east.
            const int dy = i % 4 == 0 ? 0 : i < 4 ? -1 : 1, dx = i % 4 == 2 ? 0 : i < 2 || i == 7 ? 1 : -1;
            if (pixel.has_neighbour(dy, dx) && in[pixel.neighbour(dy, dx)]) code |= 1 << i;
        }
        if (removable[code] >> subiteration & 1) is_set = false, *changed = 1;
    }
    out[pixel.at] = is_set;
}
