// SIMD arithmetic in which each lane belongs to another OFDM symbol. The paper's solver never mixes lanes, so a
// symbol's result does not depend on its lane, its neighbours or its thread. The peak-limited design sums over
// the lanes of one frame, in a fixed order.
#pragma once

#include <cmath>

#include "batch.hpp"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define SLPISAC_INLINE inline __attribute__((always_inline))

// Unnamed, so that the linker cannot swap one instruction set's code for another's.
namespace {

using slpisac::Batch;
using slpisac::Sample;

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

// Taken off every margin, so that rounding cannot report one as met that is not.
constexpr float kRounding = 4e-6f;

typedef float Real __attribute__((vector_size(4 * kLanes)));
typedef std::int32_t Mask __attribute__((vector_size(4 * kLanes)));

SLPISAC_INLINE Real splat(float value) { return value - Real{}; }
SLPISAC_INLINE Real max(Real a, Real b) { return a > b ? a : b; }
SLPISAC_INLINE Real min(Real a, Real b) { return a < b ? a : b; }
SLPISAC_INLINE Real clamp(Real value, float low, float high) { return min(max(value, splat(low)), splat(high)); }

// To about four decimals.
SLPISAC_INLINE Real rough_reciprocal_sqrt(Real value) {
    Real guess;
#if defined(__AVX512F__)
    guess = _mm512_maskz_rsqrt14_ps(0xFFFF, value);
#elif defined(__AVX2__)
    guess = _mm256_rsqrt_ps(value);
#elif defined(__SSE2__)
    guess = _mm_rsqrt_ps(value);
#else
    for (int lane = 0; lane < kLanes; ++lane) guess[lane] = 1 / std::sqrt(value[lane]);
#endif
    return guess;
}

SLPISAC_INLINE Real reciprocal_sqrt(Real value) {
    const Real guess = rough_reciprocal_sqrt(value);
    // One Newton step brings the estimate to float precision.
    return guess + guess * (0.5f - 0.5f * (value * guess) * guess);
}

struct Complex {
    Real re, im;

    Complex() = default;
    SLPISAC_INLINE Complex(Real real, Real imaginary) : re(real), im(imaginary) {}
    // GCC copies a plain struct in 16-byte pieces, and the wide load that follows must wait for them.
    SLPISAC_INLINE Complex(const Complex& other) : re(other.re), im(other.im) {}
    SLPISAC_INLINE Complex& operator=(const Complex& other) {
        re = other.re;
        im = other.im;
        return *this;
    }

    Sample get(int lane) const { return {re[lane], im[lane]}; }
    void set(int lane, Sample value) {
        re[lane] = value.real();
        im[lane] = value.imag();
    }
};

SLPISAC_INLINE Complex splat(Sample value) { return {splat(value.real()), splat(value.imag())}; }
SLPISAC_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
SLPISAC_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
SLPISAC_INLINE Complex operator*(Complex a, Real b) { return {a.re * b, a.im * b}; }
SLPISAC_INLINE Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
SLPISAC_INLINE Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
// a * conj(b)
SLPISAC_INLINE Complex times_conj(Complex a, Complex b) {
    return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}
// sum + a * b and sum + a * conj(b), in an order that fuses into four multiply-adds.
SLPISAC_INLINE Complex add_product(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
SLPISAC_INLINE Complex add_conj_product(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}
SLPISAC_INLINE Real norm(Complex a) { return a.re * a.re + a.im * a.im; }
SLPISAC_INLINE Complex unit(Complex a) { return a * reciprocal_sqrt(norm(a)); }

}  // namespace
