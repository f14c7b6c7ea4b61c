// Canny's gradient, suppression of non-maxima and thresholds. `gpufilt._graph.primitives.Ridges`
// states the rule and why it has a tolerance.
//
// The tile's rim only lends its strengths. Needs SIZE, and Strength: double, or an integer type
// where the gradient is whole.

constexpr bool IS_WHOLE = Strength(1) / Strength(2) == 0;
constexpr long long INVERSE_TOLERANCE = 100000000000;

struct Slopes {
    Value down[2][SIZE], across[2][SIZE];  // dy, then dx.
};

template <class T> DEVICE T size_of(T value) { return value < 0 ? -value : value; }

// The least strength that ties with this one, or the most.
DEVICE Strength tied(Strength strength, int sign) {
    if constexpr (!IS_WHOLE) return strength * (1 + sign * (1.0 / INVERSE_TOLERANCE));
    else return sizeof(Strength) == 4 ? strength : strength + sign * (strength / INVERSE_TOLERANCE);
}

// From a cell to its later neighbour across the edge.
DEVICE int direction(Strength dy, Strength dx) {
    const Strength rise = size_of(dy), run = size_of(dx), scale = IS_WHOLE ? 32768 : 1;
    const Strength slope = run * (IS_WHOLE ? Strength(13573) : Strength(13573.0 / 32768));  // tan 22.5 degrees.
    return rise * scale < slope ? 1 : (rise - run - run) * scale > slope ? WIDTH : dy * dx < 0 ? WIDTH - 1 : WIDTH + 1;
}

extern "C" __global__ void __launch_bounds__(THREADS, sizeof(Value) == 4 ? 4 : 2)
    ridges(SOURCE_PARAMETERS, TARGET_PARAMETERS, Frame frame, Slopes slopes, Fill fill, Strength low, Strength high,
           int euclidean) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const values = reinterpret_cast<Value*>(shared_memory);
    const Tile tile(frame, blockIdx.x);
    const Piece piece{0, 0, 0, SIZE, SIZE};
    tile.load(values, in, fill, piece);
    __syncthreads();

    Value gradient[2][RUN] = {};
    if (tile.has_outputs()) {
        UNROLLED for (int i = 0; i < RUN + SIZE - 1; ++i) {
            Value sums[2] = {};
            UNROLLED for (int k = 0; k < SIZE; ++k)
                UNROLLED for (int term = 0; term < 2; ++term) if (USED_ACROSS(term) >> k & 1) sums[term] +=
                slopes.across[term][k] * values[tile.corner(piece) + i * PITCH + k];
            UNROLLED for (int r = 0; r < RUN; ++r)
                UNROLLED for (int term = 0; term < 2;
                              ++term) if (i >= r && i - r < SIZE && USED_DOWN(term) >> (i - r) & 1) gradient[term][r] +=
                slopes.down[term][i - r] * sums[term];
        }
    }
    __syncthreads();

    const int first_row = tile.band * RUN;
    Strength* const mine = reinterpret_cast<Strength*>(shared_memory) + first_row * WIDTH + tile.column;
    const bool has_column = tile.left + tile.column >= 0 && tile.column < tile.width;
    UNROLLED for (int r = 0; r < RUN; ++r) {
        const Strength dy = gradient[0][r], dx = gradient[1][r];
        const bool is_inside = has_column && tile.top + first_row + r >= 0 && first_row + r < tile.height;
        mine[r * WIDTH] = !is_inside ? 0 : euclidean ? dy * dy + dx * dx : size_of(dy) + size_of(dx);
    }
    __syncthreads();

    if (tile.column < 1 || tile.column >= lesser(tile.width, WIDTH - 1)) return;
    UNROLLED for (int r = 0; r < RUN; ++r) {
        if (first_row + r < 1 || first_row + r >= lesser(tile.height, HEIGHT - 1)) continue;
        const Strength own = mine[r * WIDTH];
        bool is_ridge = own > low;
        if (is_ridge) {
            const int step = direction(gradient[0][r], gradient[1][r]);
            const Strength earlier = mine[r * WIDTH - step], later = mine[r * WIDTH + step];
            is_ridge =
                own > tied(earlier, 1) && (step == 1 || step == WIDTH ? own >= tied(later, -1) : own > tied(later, 1));
        }
        out.take(tile.out_index(r), Out(!is_ridge ? NO_RIDGE : own > high ? STRONG_RIDGE : WEAK_RIDGE));
    }
}
