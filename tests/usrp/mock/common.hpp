// Types and small helpers.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstdint>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

namespace mock {

using Sample = std::complex<float>;
using Tick = int64_t;  // Samples on the host's monotonic clock, slowed by `speed`. All processes agree on it.
using Lock = std::unique_lock<std::mutex>;
using Strings = std::vector<std::string>;

constexpr double LIGHT_MPS = 299792458;
constexpr double FULL_SCALE = 32767;
constexpr int MOST_CHANNELS = 8;
constexpr int HALF_TAPS = 24;  // Of the windowed sinc that makes fractional delays.
constexpr Tick NEVER = INT64_MAX;

inline double wall_s() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}
inline float amplitude(double db) { return std::pow(10.0, db / 20); }
inline Sample turn(double cycles) { return std::polar(1.0f, float(2 * M_PI * (cycles - std::floor(cycles)))); }
inline int16_t to_wire(float value) { return int16_t(std::lrint(std::clamp(value, -1.0f, 1.0f) * FULL_SCALE)); }

// Polls `is_ready` until it holds, or the time is up. UHD waits for at least a millisecond.
// The streamers slow their time-outs with the clock, or a slow mock would time out where no radio does.
template <typename Condition>
bool wait_for(Lock& lock, double timeout_s, Condition is_ready) {
    for (const double end_s = wall_s() + std::max(timeout_s, 1e-3); !is_ready();) {
        if (wall_s() > end_s) return false;
        lock.unlock();
        std::this_thread::sleep_for(std::chrono::microseconds(500));
        lock.lock();
    }
    return true;
}

}  // namespace mock
