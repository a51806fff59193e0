// A frame in lanes. Its OFDM symbols go in groups of kLanes, and the last group's idle lanes repeat its last symbol.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "peak/batch.hpp"
#include "simd/transpose.hpp"

namespace {

using slpisac::PeakBatch;
using slpisac::PeakRule;

inline int groups_of(int num_symbols) { return (num_symbols + kLanes - 1) / kLanes; }
inline int symbols_in(int group, int num_symbols) { return std::clamp(num_symbols - group * kLanes, 1, kLanes); }

// (groups, rows, columns) values, which begin undefined. A spectrum's rows are the antennas, and its columns the tones.
class Grid {
public:
    Grid(int groups, int rows, int columns)
        : columns_(columns), group_size_(std::size_t(rows) * columns), size_(groups * group_size_), values_(new Complex[size_]) {}

    Complex* row(int group, int index = 0) { return values_.get() + group * group_size_ + index * columns_; }
    const Complex* row(int group, int index = 0) const { return values_.get() + group * group_size_ + index * columns_; }
    Complex& operator[](std::size_t index) { return values_[index]; }
    const Complex& operator[](std::size_t index) const { return values_[index]; }
    std::size_t size() const { return size_; }
    std::size_t group_size() const { return group_size_; }
    void clear() { std::fill_n(values_.get(), size_, Complex{Real{}, Real{}}); }
    void copy(const Grid& other) { std::copy_n(other.values_.get(), size_, values_.get()); }

private:
    std::size_t columns_, group_size_, size_;
    std::unique_ptr<Complex[]> values_;
};

inline Grid spectrum_for(const PeakBatch& batch) { return {groups_of(batch.num_symbols), batch.num_antennas, batch.num_tones}; }

// Gives `take(index, values)` each of the `length` values that every symbol of a group has in `frame`.
template <class Take>
SLPISAC_INLINE void read_group(const Sample* frame, int group, int num_symbols, int length, Take take) {
    const int count = symbols_in(group, num_symbols);
    const Sample* starts[kLanes] = {};
    for (int lane = 0; lane < count; ++lane) starts[lane] = frame + (std::size_t(group) * kLanes + lane) * length;
    read_rows(starts, count, length, take);
}

inline float highest(Real values) {
    float found = values[0];
    for (int lane = 1; lane < kLanes; ++lane) found = values[lane] > found ? values[lane] : found;
    return found;
}

inline bool any(Mask flags) {
    int found = 0;
    for (int lane = 0; lane < kLanes; ++lane) found |= flags[lane];
    return found;
}

SLPISAC_INLINE Real square_root(Real value) { return value * reciprocal_sqrt(value + 1e-30f); }
SLPISAC_INLINE Real inner(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
SLPISAC_INLINE Complex choose(Mask is_first, Complex first, Complex second) {
    return {is_first ? first.re : second.re, is_first ? first.im : second.im};
}

// A sum over a frame's symbols, in double precision, since the power is held to parts in 100,000.
class Total {
public:
    explicit Total(int num_symbols) : num_symbols_(num_symbols) {}
    SLPISAC_INLINE void add(int group, Real values) {
        const int count = symbols_in(group, num_symbols_);
        for (int lane = 0; lane < kLanes; ++lane) sums_[lane] += lane < count ? values[lane] : 0.0f;
    }
    double value() const {
        double sum = 0;
        for (double each : sums_) sum += each;
        return sum;
    }

private:
    int num_symbols_;
    double sums_[kLanes] = {};
};

// The energy of anchor + t step, as a function of t.
struct Energy {
    double step, cross, anchor;

    double at(double share) const { return anchor + share * (2 * cross + share * step); }
};

inline Energy energy_of(const Grid& step, const Grid& anchor, int num_symbols) {
    constexpr std::size_t kSummedInSingle = 64;
    Total steps(num_symbols), crosses(num_symbols), anchors(num_symbols);
    for (int group = 0; group < groups_of(num_symbols); ++group) {
        const Complex *a = step.row(group), *b = anchor.row(group);
        for (std::size_t first = 0; first < step.group_size(); first += kSummedInSingle) {
            Real aa{}, ab{}, bb{};
            for (std::size_t i = first; i < std::min(first + kSummedInSingle, step.group_size()); ++i) {
                aa += norm(a[i]);
                ab += inner(a[i], b[i]);
                bb += norm(b[i]);
            }
            steps.add(group, aa);
            crosses.add(group, ab);
            anchors.add(group, bb);
        }
    }
    return {steps.value(), crosses.value(), anchors.value()};
}

// These follow design/peak/projection.py.
constexpr double kLargestGainStep = 4;

inline double share_within_power(const Energy& energy, double allowed) {
    if (energy.step <= 1e-12 * allowed) return kLargestGainStep;
    const double discriminant = energy.cross * energy.cross - energy.step * (energy.anchor - allowed);
    return (std::sqrt(std::max(discriminant, 0.0)) - energy.cross) / energy.step;
}

inline float gain_step(const Energy& energy, double allowed) {
    return std::clamp(share_within_power(energy, allowed), 1 / kLargestGainStep, kLargestGainStep);
}

// A spectrum, and the two parts whose sum it is.
struct Parts {
    explicit Parts(const PeakBatch& batch) : data(spectrum_for(batch)), rest(spectrum_for(batch)), spectrum(spectrum_for(batch)) {}

    // Multiplies the data by this, and sums the parts.
    void join(float share) {
        for (std::size_t i = 0; i < data.size(); ++i) {
            const Complex scaled = data[i] * share;
            data[i] = scaled;
            spectrum[i] = rest[i] + scaled;
        }
    }

    Grid data, rest, spectrum;
};

// The FFT bins of the tones.
inline std::vector<int> bins_of(const PeakBatch& batch) {
    std::vector<int> bins;
    for (int bin = 0; bin < batch.num_carriers; ++bin)
        if (batch.active[bin]) bins.push_back(bin);
    return bins;
}

}  // namespace
