// What every worker needs while it runs.
#pragma once

#include <chrono>

#include "simd/lanes.hpp"

namespace {

constexpr double kPollPeriodS = 0.1;

inline double now_s() { return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

// Idle lanes run on until their values are subnormal, which x86 handles a hundred times more slowly.
struct FlushSubnormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace
