// The tail of the normal distribution, which gives error rates.
#pragma once

#include <cstring>

#include "simd/lanes.hpp"

namespace {

// exp(x) for x <= 0, to a few parts in a million; about 0 below -87.
SLPISAC_INLINE Real exp_of_negative(Real x) {
    const Real exponent = max(x, splat(-87.0f)) * 1.44269504f;
    const Mask whole = __builtin_convertvector(exponent - 0.5f, Mask);
    const Real r = (exponent - __builtin_convertvector(whole, Real)) * 0.69314718f;
    const Mask bits = (whole + 127) << 23;
    Real power_of_two;
    std::memcpy(&power_of_two, &bits, sizeof bits);
    return power_of_two * (1 + r * (1 + r * (0.5f + r * (1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f))))));
}

// Q(z) exp(floor^2 / 2), for z >= floor >= 0 or for floor = 0. Borjesson and Sundberg's form is within 0.3%.
SLPISAC_INLINE Real scaled_tail(Real z, float floor) {
    const Real size = min(max(z, -z), splat(1e15f)), square = size * size + 5.51f;
    const Real density = exp_of_negative(min(0.5f * (floor - size) * (floor + size), Real{})) * 0.39894228f;
    const Real tail = density / (0.661f * size + 0.339f * square * reciprocal_sqrt(square));
    return z < 0 ? 1 - tail : tail;
}

}  // namespace
