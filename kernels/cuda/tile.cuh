// A block's rectangle: WIDTH elements of a row by HEIGHT rows, and with PAIRED as many again below.
// Each thread has RUN consecutive rows of one column, so that a warp always touches neighbouring
// elements. Rectangles overlap by 2 x MARGIN. Shared rows are PITCH cells apart.

constexpr int WIDTH = 64;
constexpr int BANDS = THREADS / WIDTH;
constexpr int HEIGHT = BANDS * RUN;

// A rectangle of the window: `rows` by `pixels`, from (plane, y, x) on.
struct Piece {
    int plane, y, x, rows, pixels;
};

struct Tile {
    const Frame& frame;
    const int column, band;
    Index plane, top, left;
    int height, width;

    DEVICE Tile(const Frame& f, Index block)
        : frame(f), column(threadIdx.x % WIDTH), band(threadIdx.x / WIDTH), plane(block) {
        left = f.tiles_x.peel(plane) * (WIDTH - 2 * MARGIN) - MARGIN;
        top = f.tiles_y.peel(plane) * (PARTS * HEIGHT - 2 * MARGIN) - MARGIN;
        height = lesser<Index>(PARTS * HEIGHT, f.y.out_length - top);
        width = lesser<Index>(WIDTH, out_stride() - left);
    }

    DEVICE Index out_stride() const { return frame.x.out_length * CHANNELS; }
    DEVICE bool has_outputs() const { return column < width && band * RUN < height; }
    DEVICE int rows_of(Piece piece) const { return lesser(height, HEIGHT) + piece.rows - 1; }
    DEVICE Index first_of(Piece piece) const { return left + (piece.x - frame.x.before) * CHANNELS; }
    // Shared rows start at a whole pack, and so up to 3 cells early.
    DEVICE int skew_of(Piece piece) const { return first_of(piece) & (PACK - 1); }
    DEVICE int corner(Piece piece) const { return band * RUN * PITCH + column + skew_of(piece); }
    DEVICE Index out_index(int r) const {
        return (plane * frame.y.out_length + top + band * RUN) * out_stride() + left + column + r * out_stride();
    }

    // N columns from `source` on, for every `step`th row from `row`.
    template <int N, int BATCH> DEVICE void load_columns(Cell* cells, Source in, Fill fill, Prescale prescale,
                                                         Index plane_start, Index y, int rows, Index source, int row,
                                                         int step) const {
        ROLLED for (; row < rows; row += BATCH * step) {
            Index starts[BATCH][PARTS];
            Pack<In, N> bits[BATCH][PARTS];
            UNROLLED for (int b = 0; b < BATCH; ++b) UNROLLED for (int part = 0; part < PARTS; ++part) starts[b][part] =
                frame.row_start(plane_start, y + lesser(row + b * step, rows - 1) + part * HEIGHT);
            UNROLLED for (int b = 0; b < BATCH; ++b) UNROLLED for (int part = 0; part < PARTS; ++part) bits[b][part] =
                ::load<N>(in, (FILLS ? greater<Index>(starts[b][part], 0) : starts[b][part]) + source);
            UNROLLED for (int b = 0; b < BATCH; ++b) {
                if constexpr (FILLS && IS_KEY) {
                    UNROLLED for (int part = 0; part < PARTS; ++part) UNROLLED for (int e = 0; e < N; ++e)
                        bits[b][part][e] = starts[b][part] < 0 ? In(fill) : bits[b][part][e];
                }
                Pack<Cell, N> pack = cells_of(bits[b]);
#if !PAIRED
                UNROLLED for (int e = 0; e < N; ++e) pack[e] =
                    prescale.lowered(FILLS && !IS_KEY && starts[b][0] < 0 ? fill : pack[e]);
#endif
                if (row + b * step < rows) pack_at<N>(cells + (row + b * step) * PITCH) = pack;
            }
        }
    }

    // All that the outputs need for a piece. Columns beyond the row's whole packs go one by one.
    template <int BATCH = PACKS_IN_FLIGHT>
    DEVICE void load(Cell* cells, Source in, Fill fill, Piece piece, Prescale prescale = {1, 1}) const {
        constexpr int PACKS = PITCH / PACK, STEP = THREADS / PACKS;
        const int thread = threadIdx.x, rows = rows_of(piece), skew = skew_of(piece);
        const int end = skew + width + (piece.pixels - 1) * CHANNELS, own = thread % PACKS * PACK;
        const Index start = frame.plane_start(plane, piece.plane), y = top + piece.y - frame.y.before;
        const Index first = first_of(piece) - skew;
        const int from = lesser<Index>(greater<Index>(-first, 0), end);
        const int to = greater<Index>(lesser<Index>((frame.row_length() & -PACK) - first, end), from);
        if (thread < PACKS * STEP && own >= from && own < to)
            load_columns<PACK, BATCH>(cells + own, in, fill, prescale, start, y, rows, first + own, thread / PACKS,
                                      STEP);

        constexpr int LANES = 8;
        ROLLED for (int j = thread % LANES; j < end - (to - from); j += LANES) {
            const int at = j < from ? j : j + to - from;
            const Index source = frame.column(first + at);
            load_columns<1, PACKS_IN_FLIGHT / PARTS>(cells + at, in, fill, prescale, FILLS && source < 0 ? -1 : start,
                                                     y, rows, greater<Index>(source, 0), thread / LANES,
                                                     THREADS / LANES);
        }
    }

    // This thread's results.
    DEVICE void store(Target out, const Cell (&cells)[RUN]) const {
        const auto put = [&](int r, int part) {
            out.take(out_index(r + part * HEIGHT), from_value(part_of(cells[r], part)));
        };
        if (height == PARTS * HEIGHT) {
            UNROLLED for (int i = 0; i < PARTS * RUN; ++i) put(i % RUN, i / RUN);
            return;
        }
        UNROLLED for (int i = 0; i < PARTS * RUN; ++i) if (band * RUN + i % RUN + i / RUN * HEIGHT < height)
            put(i % RUN, i / RUN);
    }
};
