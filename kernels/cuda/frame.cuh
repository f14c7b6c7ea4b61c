// Windows over outer axes, rows and interleaved pixels. Needs OUTER and CHANNELS.

struct Frame {
    Axis outer[OUTER], y, x;
    Index border, tiles_y, tiles_x;

    // Where one plane of an output plane's window starts, or -1 if it is outside.
    DEVICE Index plane_start(Index out_plane, Index tap) const {
        Index start = 0, stride = y.length * x.length * CHANNELS;
#pragma unroll
        for (int a = OUTER - 1; a >= 0; --a) {
            const Index wanted = out_plane % outer[a].out_length + tap % outer[a].size - outer[a].before;
            const Index i = source_index(wanted, outer[a].length, border);
            if (i < 0) return -1;
            start += i * stride;
            stride *= outer[a].length, out_plane /= outer[a].out_length, tap /= outer[a].size;
        }
        return start;
    }
};
