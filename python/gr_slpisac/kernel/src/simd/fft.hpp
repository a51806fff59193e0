// An in-place mixed-radix FFT of any size, down the rows of a (size, width) array of lanes.
// The forward transform leaves the bins in digit-reversed order and the inverse takes them so, which
// saves both reorderings. Neither is scaled.
#pragma once

#include <vector>

#include "simd/lanes.hpp"

namespace {

// Multiplication by -j (forward) or +j (inverse).
template <bool kInverse>
SLPISAC_INLINE Complex quarter_turn(Complex a) {
    return kInverse ? Complex{-a.im, a.re} : Complex{a.im, -a.re};
}

template <bool kInverse>
SLPISAC_INLINE void dft4(Complex& a, Complex& b, Complex& c, Complex& d) {
    const Complex even_sum = a + c, even_difference = a - c;
    const Complex odd_sum = b + d, odd_difference = quarter_turn<kInverse>(b - d);
    a = even_sum + odd_sum;
    b = even_difference + odd_difference;
    c = even_sum - odd_sum;
    d = even_difference - odd_difference;
}

template <bool kInverse>
SLPISAC_INLINE void dft8(Complex* in, Complex* out) {
    constexpr float kHalfRoot2 = 0.70710678f;
    dft4<kInverse>(in[0], in[2], in[4], in[6]);
    dft4<kInverse>(in[1], in[3], in[5], in[7]);
    in[3] = (in[3] + quarter_turn<kInverse>(in[3])) * kHalfRoot2;
    in[5] = quarter_turn<kInverse>(in[5]);
    in[7] = (quarter_turn<kInverse>(in[7]) - in[7]) * kHalfRoot2;
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) {
        out[k] = in[2 * k] + in[2 * k + 1];
        out[k + 4] = in[2 * k] - in[2 * k + 1];
    }
}

// Bins k and radix - k share their cosine and sine sums. roots[i * spacing] is exp(-2j pi i / radix).
template <bool kInverse>
SLPISAC_INLINE void odd_dft(int radix, const Sample* roots, int spacing, Complex* in, Complex* out) {
    out[0] = in[0];
#pragma GCC unroll 3
    for (int i = 1; 2 * i < radix; ++i) {
        const Complex sum = in[i] + in[radix - i];
        in[radix - i] = in[i] - in[radix - i];
        in[i] = sum;
        out[0] = out[0] + sum;
    }
#pragma GCC unroll 3
    for (int k = 1; 2 * k < radix; ++k) {
        Complex cosines = in[0], sines{};
#pragma GCC unroll 3
        for (int i = 1; 2 * i < radix; ++i) {
            const Sample root = roots[std::int64_t{i} * k % radix * spacing];
            cosines = cosines + in[i] * root.real();
            sines = sines + in[radix - i] * root.imag();
        }
        out[k] = cosines - quarter_turn<kInverse>(sines);
        out[radix - k] = cosines + quarter_turn<kInverse>(sines);
    }
}

class Fft {
public:
    Fft(int size, int width) : size_(size), width_(width), roots_(size), bins_(size) {
        for (int i = 0; i < size; ++i) roots_[i] = Sample(std::polar(1.0, -2 * M_PI * i / size));
        for (int rest = size; rest > 1; rest /= radices_.back()) radices_.push_back(next_radix(rest));
        for (int position = 0; position < size; ++position) {
            int span = size, weight = 1;
            for (int radix : radices_) {
                span /= radix;
                bins_[position] += position / span % radix * weight;
                weight *= radix;
            }
        }
        if (!radices_.empty()) scratch_.resize(2 * radices_.back());
    }

    // The frequency bin that `forward` leaves in this row.
    int bin_at(int position) const { return bins_[position]; }
    void forward(Complex* data) { transform<false>(data, 0, size_, 1); }
    void inverse(Complex* data) { transform<true>(data, 0, size_, 1); }

private:
    static int next_radix(int rest) {
        // 16 is better as 4 x 4 than as 8 x 2.
        if (rest % 8 == 0 && rest % 32 != 16) return 8;
        if (rest % 4 == 0) return 4;
        int factor = 2;
        while (rest % factor) ++factor;
        return factor;
    }

    // `count` neighbouring transforms of `length` rows. Large ones go depth first, to stay in cache.
    template <bool kInverse>
    void transform(Complex* data, std::size_t stage, int length, int count) {
        constexpr std::size_t kCacheBytes = 24 << 10;
        if (stage == radices_.size()) return;
        const std::size_t values = std::size_t(length) * width_;
        if (count > 1 && count * values * sizeof(Complex) > kCacheBytes) {
            for (int i = 0; i < count; ++i) transform<kInverse>(data + i * values, stage, length, 1);
            return;
        }
        const int radix = radices_[stage];
        if (kInverse) transform<kInverse>(data, stage + 1, length / radix, count * radix);
        for (int i = 0; i < count; ++i) {
            Complex* block = data + i * values;
            switch (radix) {
                case 2: pass<kInverse, 2>(block, length); break;
                case 3: pass<kInverse, 3>(block, length); break;
                case 4: pass<kInverse, 4>(block, length); break;
                case 5: pass<kInverse, 5>(block, length); break;
                case 7: pass<kInverse, 7>(block, length); break;
                case 8: pass<kInverse, 8>(block, length); break;
                default: pass<kInverse, 0>(block, length, radix);
            }
        }
        if (!kInverse) transform<kInverse>(data, stage + 1, length / radix, count * radix);
    }

    template <bool kInverse, int kRadix>
    void pass(Complex* block, int length, int radix = kRadix) {
        const int span = length / radix;
        butterflies<kInverse, kRadix, false>(block, radix, span, 0);
        for (int row = 1; row < span; ++row)
            butterflies<kInverse, kRadix, true>(block + row * width_, radix, span, row * (size_ / length));
    }

    // kRadix is 0 for the rare large primes, whose values do not fit in registers.
    template <bool kInverse, int kRadix, bool kTwiddled>
    SLPISAC_INLINE void butterflies(Complex* row, int any_radix, int span, int turn) {
        const int radix = kRadix ? kRadix : any_radix, width = width_, spacing = size_ / radix;
        const std::size_t stride = std::size_t(span) * width;
        const Sample* __restrict roots = roots_.data();
        for (int column = 0; column < width; ++column) {
            Complex held_in[kRadix ? kRadix : 1], held_out[kRadix ? kRadix : 1];
            Complex* in = kRadix ? held_in : scratch_.data();
            Complex* out = kRadix ? held_out : in + radix;
#pragma GCC unroll 8
            for (int i = 0; i < radix; ++i) {
                const Complex value = row[i * stride + column];
                in[i] = kInverse && kTwiddled && i ? times_conj(value, splat(roots[i * turn])) : value;
            }
            if constexpr (kRadix == 2) {
                out[0] = in[0] + in[1];
                out[1] = in[0] - in[1];
            } else if constexpr (kRadix == 4) {
                dft4<kInverse>(in[0], in[1], in[2], in[3]);
                out = in;
            } else if constexpr (kRadix == 8) {
                dft8<kInverse>(in, out);
            } else {
                odd_dft<kInverse>(radix, roots, spacing, in, out);
            }
#pragma GCC unroll 8
            for (int i = 0; i < radix; ++i)
                row[i * stride + column] = !kInverse && kTwiddled && i ? out[i] * splat(roots[i * turn]) : out[i];
        }
    }

    int size_, width_;
    std::vector<Sample> roots_;
    std::vector<int> radices_, bins_;
    std::vector<Complex> scratch_;
};

}  // namespace
