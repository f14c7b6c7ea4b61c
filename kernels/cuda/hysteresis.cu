// Promotes weak ridges that touch strong ones, until each tile is settled in itself. The host
// repeats the launch while `changed` is set. Blocks may see each other's promotions early or
// late; promotion only goes one way, so the end is the same.
//
// A thread has a pack in each of RUN rows. A tile without a weak ridge is done once those are read.

constexpr int LANES = WIDTH / PACK;
constexpr int RUN = HEIGHT * LANES / THREADS;
constexpr int PITCH = WIDTH + 2 * PACK;

extern "C" __global__ void __launch_bounds__(THREADS, 8)
    hysteresis(unsigned char* grades, int* changed, Planes planes) {
    unsigned char* const tile = reinterpret_cast<unsigned char*>(shared_memory) + PITCH + PACK;
    Index number = blockIdx.x;
    const Index left = planes.tiles_x.peel(number) * WIDTH, top = planes.tiles_y.peel(number) * HEIGHT;
    unsigned char* const plane = grades + number * planes.height * planes.width;
    const int x = threadIdx.x % LANES * PACK, first_y = threadIdx.x / LANES * RUN;
    const int count = lesser<Index>(planes.width - left - x, PACK);
    const Index corner = (top + first_y) * planes.width + left + x;
    unsigned char* const mine = tile + first_y * PITCH + x;

    Pack<In> packs[RUN];
    UNROLLED for (int r = 0; r < RUN; ++r) packs[r] =
        load(PlainSource{plane}, count > 0 && top + first_y + r < planes.height ? corner + r * planes.width : 0,
             count > 0 ? count : 1);
    unsigned weak = 0;
    UNROLLED for (int r = 0; r < RUN; ++r) {
        UNROLLED for (int e = 0; e < PACK; ++e) {
            if ((ALIGNED ? 0 : e) >= count || top + first_y + r >= planes.height) packs[r][e] = NO_RIDGE;
            weak |= (packs[r][e] & WEAK_RIDGE) << (r * PACK + e);
        }
        pack_at(mine + r * PITCH) = packs[r];
    }
    if (!__syncthreads_or(weak)) return;

    for (int i = threadIdx.x; i < 2 * (WIDTH + 2 + HEIGHT); i += THREADS) {  // The rim.
        const int along = i / 2 - 1, is_row = along <= WIDTH;
        const int dy = is_row ? (i % 2 ? HEIGHT : -1) : along - WIDTH - 1, dx = is_row ? along : i % 2 ? WIDTH : -1;
        tile[dy * PITCH + dx] =
            planes.holds(top + dy, left + dx) ? plane[(top + dy) * planes.width + left + dx] : In(NO_RIDGE);
    }
    for (;;) {
        __syncthreads();
        unsigned promoted = 0;
        for (unsigned left_over = weak; left_over; left_over &= left_over - 1) {
            const int bit = 31 - __clz(left_over & -left_over);
            const unsigned char* const pixel = mine + bit / PACK * PITCH + bit % PACK;
            int around = 0;
            UNROLLED for (int i = 0; i < 9; ++i) around |= pixel[(i / 3 - 1) * PITCH + i % 3 - 1];
            if (around & STRONG_RIDGE) promoted |= 1u << bit;
        }
        if (!__syncthreads_or(promoted)) return;
        if (promoted) *changed = 1;
        for (weak &= ~promoted; promoted; promoted &= promoted - 1) {
            const int bit = 31 - __clz(promoted & -promoted), r = bit / PACK, e = bit % PACK;
            mine[r * PITCH + e] = plane[corner + r * planes.width + e] = STRONG_RIDGE;
        }
    }
}
