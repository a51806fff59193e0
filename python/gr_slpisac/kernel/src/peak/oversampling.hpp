// The twin of design/peak/oversampling.py. One antenna is worked on at a time, so that its signal stays in cache.
#pragma once

#include "peak/frame.hpp"
#include "simd/fft.hpp"

namespace {

constexpr int kInstants = 8;
// So many instants are transformed side by side. They are every second one, from some first.
constexpr int kWidth = 2;

// The firsts of the instants that are clipped, and of those that are only judged.
constexpr int kClipped[] = {0, 4}, kBetween[] = {1, 5};

class Oversampler {
public:
    Oversampler(int carriers, const std::vector<int>& bins)
        : carriers_(carriers), tones_(bins.size()), fft_(carriers, kWidth), places_(tones_), turns_(std::size_t(kInstants) * tones_) {
        std::vector<int> positions(carriers);
        for (int position = 0; position < carriers; ++position) positions[fft_.bin_at(position)] = position;
        std::vector<bool> is_used(carriers);
        for (int n = 0; n < tones_; ++n) {
            places_[n] = positions[bins[n]] * kWidth;
            is_used[positions[bins[n]]] = true;
            const int tone = 2 * bins[n] < carriers ? bins[n] : bins[n] - carriers;
            const std::complex<double> step = std::polar(1.0, 2 * M_PI * tone / (double(kInstants) * carriers));
            std::complex<double> turn = 1 / std::sqrt(double(carriers));
            for (int instant = 0; instant < kInstants; ++instant, turn *= step) turns_[instant * tones_ + n] = Sample(turn);
        }
        for (int position = 0; position < carriers; ++position)
            if (!is_used[position]) gaps_.push_back(position * kWidth);
    }

    // The number of values in a `signal`: (samples, kWidth).
    int signal_size() const { return carriers_ * kWidth; }

    void to_signal(const Complex* __restrict spectrum, int first, Complex* __restrict signal) {
        const Sample* turns = &turns_[first * tones_];
        const int* places = places_.data();
        const int tones = tones_;
        for (int gap : gaps_)
            for (int i = 0; i < kWidth; ++i) signal[gap + i] = Complex{Real{}, Real{}};
        for (int n = 0; n < tones; ++n)
            for (int i = 0; i < kWidth; ++i) signal[places[n] + i] = spectrum[n] * splat(turns[2 * i * tones + n]);
        fft_.inverse(signal);
    }

    // The adjoint, which spoils `signal`. It replaces `spectrum`, or adds to it.
    void to_spectrum(Complex* __restrict signal, int first, bool adds, Complex* __restrict spectrum) {
        const Sample* turns = &turns_[first * tones_];
        const int* places = places_.data();
        const int tones = tones_;
        fft_.forward(signal);
        for (int n = 0; n < tones; ++n) {
            Complex sum = adds ? spectrum[n] : Complex{Real{}, Real{}};
            for (int i = 0; i < kWidth; ++i) sum = add_conj_product(sum, signal[places[n] + i], splat(turns[2 * i * tones + n]));
            spectrum[n] = sum;
        }
    }

    // The highest power of one antenna's signal at these instants. `room` holds a signal.
    template <int kCount>
    Real peak(const Complex* spectrum, const int (&firsts)[kCount], Complex* room) {
        Real found[kWidth] = {};
        for (int first : firsts) {
            to_signal(spectrum, first, room);
            for (int sample = 0; sample < carriers_; ++sample)
                for (int i = 0; i < kWidth; ++i) found[i] = max(found[i], norm(room[sample * kWidth + i]));
        }
        for (int i = 1; i < kWidth; ++i) found[0] = max(found[0], found[i]);
        return found[0];
    }

private:
    const int carriers_, tones_;
    Fft fft_;
    std::vector<int> places_, gaps_;
    std::vector<Sample> turns_;  // (instants, tones), with the transform's scale
};

// From which t to which the peak of anchor + t step is under a limit, in each lane.
struct Shares {
    Real lowest, highest;
};

// What is done to the signals of a whole frame.
class Signals {
public:
    // `clip` sums the spectra of the clipped instants, and so gives this multiple of their mean.
    static constexpr float kClippedSum = kInstants / 2;

    explicit Signals(const PeakBatch& batch)
        : batch_(batch),
          antennas_(batch.num_antennas),
          groups_(groups_of(batch.num_symbols)),
          oversampler_(batch.num_carriers, bins_of(batch)),
          size_(oversampler_.signal_size()),
          room_(1, 2, size_),
          memory_(groups_, antennas_, std::size(kClipped) * size_),
          samples_(1, antennas_, batch.num_carriers) {}

    // A step of ADMM. Returns the peak of `spectrum` at the clipped instants.
    float clip(const Grid& spectrum, bool is_first, Grid& target) {
        Real peak{};
        Complex* signal = room_.row(0);
        for (int group = 0; group < groups_; ++group) {
            for (int t = 0; t < antennas_; ++t) {
                Complex* memory = memory_.row(group, t);
                for (int first : kClipped) {
                    oversampler_.to_signal(spectrum.row(group, t), first, signal);
                    peak = max(peak, is_first ? clip_signal<true>(signal, memory) : clip_signal<false>(signal, memory));
                    oversampler_.to_spectrum(signal, first, first != kClipped[0], target.row(group, t));
                    memory += size_;
                }
            }
        }
        return highest(peak);
    }

    template <int kCount>
    float peak(const Grid& spectrum, const int (&firsts)[kCount]) {
        Real peak{};
        for (int group = 0; group < groups_; ++group)
            for (int t = 0; t < antennas_; ++t) peak = max(peak, oversampler_.peak(spectrum.row(group, t), firsts, room_.row(0)));
        return highest(peak);
    }

    Shares shares_under(float limit, const Grid& step, const Grid& anchor, int group) {
        Shares shares{Real{}, splat(1.0f)};
        Complex *steps = room_.row(0, 0), *anchors = room_.row(0, 1);
        for (int t = 0; t < antennas_; ++t) {
            for (const auto& firsts : {kClipped, kBetween}) {
                for (std::size_t which = 0; which < std::size(kClipped); ++which) {
                    oversampler_.to_signal(step.row(group, t), firsts[which], steps);
                    oversampler_.to_signal(anchor.row(group, t), firsts[which], anchors);
                    for (int i = 0; i < size_; ++i) {
                        const Real square = norm(steps[i]) + 1e-12f, cross = inner(steps[i], anchors[i]);
                        const Real discriminant = cross * cross + square * (limit - norm(anchors[i]));
                        const Real root = square_root(max(discriminant, Real{})), inverse = 1 / square;
                        shares.lowest = max(shares.lowest, discriminant < 0 ? splat(INFINITY) : (-cross - root) * inverse);
                        shares.highest = min(shares.highest, (root - cross) * inverse);
                    }
                }
            }
        }
        return shares;
    }

    void write_samples(const Grid& spectrum, float scale, int frame) {
        const int carriers = batch_.num_carriers, length = carriers * antennas_;
        Complex *signal = room_.row(0), *samples = samples_.row(0);
        for (int group = 0; group < groups_; ++group) {
            for (int t = 0; t < antennas_; ++t) {
                oversampler_.to_signal(spectrum.row(group, t), 0, signal);
                for (int n = 0; n < carriers; ++n) samples[n * antennas_ + t] = signal[n * kWidth] * scale;
            }
            Sample* out = batch_.samples + (std::size_t(frame) * batch_.num_symbols + group * kLanes) * length;
            write_rows(out, symbols_in(group, batch_.num_symbols), length, [&](int index) { return samples[index]; });
        }
    }

private:
    // With s the shifted signal and k the share of it that clipping keeps, the copy is k s and the multipliers (1 - k) s.
    template <bool kFirst>
    Real clip_signal(Complex* __restrict signal, Complex* __restrict memory) const {
        const float relaxation = batch_.rule.relaxation, radius = std::sqrt(batch_.rule.clip_level);
        const Real level = splat(batch_.rule.clip_level);
        Real peak{};
        for (int i = 0, size = size_; i < size; ++i) {
            const Complex value = signal[i];
            peak = max(peak, norm(value));
            const Complex shifted = kFirst ? value : value * relaxation + memory[i];
            const Real kept = rough_reciprocal_sqrt(max(norm(shifted), level));
            memory[i] = shifted * (1 - relaxation * radius * kept);
            signal[i] = shifted * (2 * radius * kept - 1);
        }
        return peak;
    }

    const PeakBatch& batch_;
    const int antennas_, groups_;
    Oversampler oversampler_;
    const int size_;
    Grid room_, memory_, samples_;
};

}  // namespace
