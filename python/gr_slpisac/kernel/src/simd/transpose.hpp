// Between rows in memory and lanes.
#pragma once

#include <cstring>

#include "simd/lanes.hpp"

namespace {

// A square of floats, turned about its diagonal by zipping its halves again and again.
SLPISAC_INLINE void transpose(Real (&square)[kLanes]) {
    Mask low, high;
    for (int lane = 0; lane < kLanes; ++lane) high[lane] = (low[lane] = lane / 2 + lane % 2 * kLanes) + kLanes / 2;
#pragma GCC unroll 4
    for (int pass = 1; pass < kLanes; pass *= 2) {
        Real zipped[kLanes];
#pragma GCC unroll 8
        for (int i = 0; i < kLanes / 2; ++i) {
#if defined(__clang__)
            for (int lane = 0; lane < kLanes; ++lane) {
                zipped[2 * i][lane] = square[i + lane % 2 * kLanes / 2][lane / 2];
                zipped[2 * i + 1][lane] = square[i + lane % 2 * kLanes / 2][(lane + kLanes) / 2];
            }
#else
            zipped[2 * i] = __builtin_shuffle(square[i], square[i + kLanes / 2], low);
            zipped[2 * i + 1] = __builtin_shuffle(square[i], square[i + kLanes / 2], high);
#endif
        }
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) square[i] = zipped[i];
    }
}

constexpr int kPiece = kLanes / 2;

// Gives `take(n, values)` the nth value of up to kLanes rows. Idle lanes repeat the last row.
template <class Take>
SLPISAC_INLINE void read_rows(const Sample* const* starts, int count, int length, Take take) {
    const Sample* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) rows[lane] = starts[lane < count ? lane : count - 1];
    int n = 0;
    for (; n + kPiece <= length; n += kPiece) {
        Real square[kLanes];
#pragma GCC unroll 16
        for (int lane = 0; lane < kLanes; ++lane) std::memcpy(&square[lane], rows[lane] + n, sizeof(Real));
        transpose(square);
#pragma GCC unroll 8
        for (int i = 0; i < kPiece; ++i) take(n + i, Complex{square[2 * i], square[2 * i + 1]});
    }
    for (; n < length; ++n) {
        Complex values = splat(rows[0][n]);
        for (int lane = 1; lane < kLanes; ++lane) values.set(lane, rows[lane][n]);
        take(n, values);
    }
}

// The reverse, into `count` rows that follow each other.
template <class Give>
SLPISAC_INLINE void write_rows(Sample* out, int count, int size, Give give) {
    int n = 0;
    for (; n + kPiece <= size; n += kPiece) {
        Real square[kLanes];
#pragma GCC unroll 8
        for (int i = 0; i < kPiece; ++i) {
            const Complex values = give(n + i);
            square[2 * i] = values.re, square[2 * i + 1] = values.im;
        }
        transpose(square);
#pragma GCC unroll 16
        for (int lane = 0; lane < kLanes; ++lane)
            if (lane < count) std::memcpy(static_cast<void*>(out + std::size_t(lane) * size + n), &square[lane], sizeof(Real));
    }
    for (; n < size; ++n)
        for (int lane = 0; lane < count; ++lane) out[std::size_t(lane) * size + n] = give(n).get(lane);
}

}  // namespace
