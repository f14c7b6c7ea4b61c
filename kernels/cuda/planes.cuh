// A stack of grey planes, for kernels that look at a pixel's eight neighbours.

enum Ridge { NO_RIDGE, WEAK_RIDGE, STRONG_RIDGE };

struct Planes {
    Index count, height, width;
    Divisor tiles_y, tiles_x;

    DEVICE bool holds(Index y, Index x) const { return y >= 0 && y < height && x >= 0 && x < width; }
};
