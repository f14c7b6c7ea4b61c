// A block's rectangle of outputs: WIDTH elements of a row by HEIGHT rows. Each thread has RUN
// consecutive rows of one column, so that a warp always touches neighbouring elements. Needs RUN.

constexpr int WIDTH = 64;
constexpr int BANDS = THREADS / WIDTH;
constexpr int HEIGHT = BANDS * RUN;

struct Tile {
    const Frame& frame;
    const int column, band;
    const Index plane, top, left;
    const int height, width;

    DEVICE explicit Tile(const Frame& f)
        : frame(f), column(threadIdx.x % WIDTH), band(threadIdx.x / WIDTH),
          plane(Index(blockIdx.x) / f.tiles_x / f.tiles_y), top(Index(blockIdx.x) / f.tiles_x % f.tiles_y * HEIGHT),
          left(Index(blockIdx.x) % f.tiles_x * WIDTH), height(lesser<Index>(HEIGHT, f.y.out_length - top)),
          width(lesser<Index>(WIDTH, f.x.out_length * CHANNELS - left)) {}

    DEVICE bool has_outputs() const { return column < width && band * RUN < height; }
    DEVICE int corner(int pitch) const { return band * RUN * pitch + column; }

    // Loads what the outputs need for `rows` by `pixels` of the window, from (tap, dy, dx) on.
    template <class F> DEVICE void load(Value* values, int pitch, Source in, F fill, Index tap, Index dy, Index dx,
                                        int rows, int pixels) const {
        const Index start = frame.plane_start(plane, tap);
#pragma unroll 1
        for (int j = column; j < width + (pixels - 1) * CHANNELS; j += WIDTH) {
            const Index x = source_index((left + j) / CHANNELS + dx - frame.x.before, frame.x.length, frame.border);
            const Index first = (start | x) < 0 ? -1 : start + x * CHANNELS + (left + j) % CHANNELS;
#pragma unroll 1
            for (int i = band; i < height + rows - 1; i += BANDS) {
                const Index y = source_index(top + i + dy - frame.y.before, frame.y.length, frame.border);
                values[i * pitch + j] =
                    (first | y) < 0 ? fill_value(fill) : to_value(in[first + y * frame.x.length * CHANNELS]);
            }
        }
    }

    DEVICE void store(Target out, int r, Value value) const {
        if (band * RUN + r < height)
            ::store(out,
                    (plane * frame.y.out_length + top + band * RUN + r) * frame.x.out_length * CHANNELS + left + column,
                    from_value(value));
    }
};
