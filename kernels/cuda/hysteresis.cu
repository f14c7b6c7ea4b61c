// Promotes weak ridges that touch strong ones, until each tile is settled in itself. The host
// repeats the launch while `changed` is set. Blocks may see each other's promotions early or
// late; promotion only goes one way, so the end is the same.

constexpr int PITCH = SIDE + 2;
constexpr int RUN = SIDE * SIDE / THREADS;

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    hysteresis(unsigned char* grades, int* changed, Planes planes) {
    unsigned char* const tile = reinterpret_cast<unsigned char*>(shared_memory);
    const Index tiles_x = (planes.width + SIDE - 1) / SIDE, tiles_y = (planes.height + SIDE - 1) / SIDE,
                block = blockIdx.x;
    const Index left = block % tiles_x * SIDE, top = block / tiles_x % tiles_y * SIDE;
    unsigned char* const plane = grades + block / tiles_x / tiles_y * planes.height * planes.width;
    for (int i = threadIdx.x; i < PITCH * PITCH; i += THREADS) {
        const Index y = top + i / PITCH - 1, x = left + i % PITCH - 1;
        tile[i] = planes.holds(y, x) ? plane[y * planes.width + x] : (unsigned char)NO_RIDGE;
    }
    __syncthreads();

    const int x = threadIdx.x % SIDE, first_y = threadIdx.x / SIDE * RUN;
    unsigned char* const mine = tile + (first_y + 1) * PITCH + x + 1;
    for (;;) {
        int promoted = 0;
#pragma unroll
        for (int r = 0; r < RUN; ++r) {
            if (mine[r * PITCH] != WEAK_RIDGE) continue;
            int around = 0;
#pragma unroll
            for (int i = 0; i < 9; ++i) around |= mine[(r + i / 3 - 1) * PITCH + i % 3 - 1];
            if (around & STRONG_RIDGE) promoted |= 1 << r;
        }
        if (!__syncthreads_or(promoted)) return;
#pragma unroll
        for (int r = 0; r < RUN; ++r)
            if (promoted >> r & 1)
                mine[r * PITCH] = plane[(top + first_y + r) * planes.width + left + x] = STRONG_RIDGE;
        if (promoted) *changed = 1;
        __syncthreads();
    }
}
