// Windows over outer axes, rows and interleaved pixels. Needs OUTER, which may be 0, and CHANNELS.

struct Frame {
    Axis y, x;
    Index border;
    Divisor tiles_y, tiles_x;
    struct {
        Index length, before;
        Divisor out_length, size;
    } outer[OUTER + 1];

    DEVICE Index row_length() const { return x.length * CHANNELS; }

    // Where one plane of an output plane's window starts, or -1 if it is outside.
    DEVICE Index plane_start(Index out_plane, Index tap) const {
        Index start = 0, stride = y.length * row_length();
        UNROLLED for (int a = OUTER - 1; a >= 0; --a) {
            const Index wanted = outer[a].out_length.peel(out_plane) + outer[a].size.peel(tap) - outer[a].before;
            const Index i = source_index(wanted, outer[a].length, border);
            if (FILLS && i < 0) return -1;
            start += i * stride, stride *= outer[a].length;
        }
        return start + out_plane * stride;
    }

    // Where a row of that plane starts, or -1.
    DEVICE Index row_start(Index plane, Index row) const {
        const Index i = source_index(row, y.length, border);
        return FILLS && (plane | i) < 0 ? -1 : plane + i * row_length();
    }

    // What stands in for an element of a row, which may lie beyond its ends, or -1.
    DEVICE Index column(Index element) const {
        const Index pixel = floor_quotient(element, Index(CHANNELS)), i = source_index(pixel, x.length, border);
        return FILLS && i < 0 ? -1 : element + (i - pixel) * CHANNELS;
    }
};
