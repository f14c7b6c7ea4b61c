// Between a video's planes of luma and chroma, and interleaved RGB.
#pragma once

#include "vectors/loops.hpp"

namespace gpufilt {

template <class T> struct PlaneOf {
    T* data;
    i64 pitch;

    T* operator[](i64 row) const { return data + row * pitch; }
};

// A chroma sample stands for `down` x `across` pixels, each 1 or 2. Each row of the matrix makes one
// channel, and ends with its offset. No chroma exceeds `top`.
template <class T> struct VideoFrame {
    PlaneOf<T> rgb, planes[3];
    i64 height, width, down, across;
    float matrix[3][4], top;
};

// Repeats each chroma sample.
template <class T> void to_rgb(const VideoFrame<T>& frame);
// Averages them.
template <class T> void from_rgb(const VideoFrame<T>& frame);

}  // namespace gpufilt
