// A stack of grey planes, for kernels that look at a pixel's eight neighbours.

enum Ridge { NO_RIDGE, WEAK_RIDGE, STRONG_RIDGE };

struct Planes {
    Index count, height, width;

    DEVICE bool holds(Index y, Index x) const { return y >= 0 && y < height && x >= 0 && x < width; }
};

// One thread's pixel, where threads are numbered along the whole stack.
struct Pixel {
    const Planes& planes;
    const Index at, y, x;

    DEVICE explicit Pixel(const Planes& p)
        : planes(p), at(Index(blockIdx.x) * THREADS + threadIdx.x), y(at / p.width % p.height), x(at % p.width) {}

    DEVICE bool exists() const { return at < planes.count * planes.height * planes.width; }
    DEVICE bool has_neighbour(int dy, int dx) const { return planes.holds(y + dy, x + dx); }
    DEVICE Index neighbour(int dy, int dx) const { return at + dy * planes.width + dx; }
};
