// One channel's matrices, as `factorise` in design/peak/projection.py gives them. They are found in double
// precision, since users may be nearly alike, with a tone in each lane.
#pragma once

#include "peak/frame.hpp"

namespace {

constexpr int kWideLanes = kLanes / 2;
typedef double WideReal __attribute__((vector_size(8 * kWideLanes)));

struct Wide {
    WideReal re, im;

    Sample get(int lane) const { return {float(re[lane]), float(im[lane])}; }
};

SLPISAC_INLINE Wide operator*(const Wide& a, WideReal b) { return {a.re * b, a.im * b}; }
SLPISAC_INLINE Wide minus_product(const Wide& sum, const Wide& a, const Wide& b) {
    return {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}
// sum + a * conj(b)
SLPISAC_INLINE Wide plus_conj_product(const Wide& sum, const Wide& a, const Wide& b) {
    return {sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}

class Factors {
public:
    explicit Factors(const PeakBatch& batch)
        : batch_(batch),
          num_rows_(batch.num_users + batch.num_looks),
          size_(std::size_t(num_rows_) * batch.num_antennas),
          rows_(batch.num_tones * size_),
          precoder_(batch.num_tones * size_),
          weights_(std::size_t(batch.num_tones) * num_rows_ * num_rows_),
          diagonal_(std::size_t(batch.num_tones) * num_rows_),
          amplitudes_(std::size_t(batch.num_tones) * batch.num_users),
          wide_rows_(size_),
          metric_(std::size_t(num_rows_) * num_rows_) {}

    // `softness` multiplies the users' loading. It does nothing if both are those of the last call.
    void prepare(int channel, double softness) {
        if (channel == channel_ && softness == softness_) return;
        softness_ = softness;
        channel_ = channel;
        std::copy_n(batch_.amplitudes + channel * amplitudes_.size(), amplitudes_.size(), amplitudes_.begin());
        for (int first = 0; first < batch_.num_tones; first += kWideLanes) {
            const int count = std::min(kWideLanes, batch_.num_tones - first);
            load_gram(first, count);
            invert();
            store(first, count);
        }
    }

    int channel() const { return channel_; }
    double softness() const { return softness_; }
    int num_rows() const { return num_rows_; }
    // (rows, antennas) each. The precoder is transposed, so that both are read in order.
    const Sample* rows(int tone) const { return &rows_[tone * size_]; }
    const Sample* precoder(int tone) const { return &precoder_[tone * size_]; }
    // A row of G over its diagonal entry, and that entry.
    const Sample* weights(int tone, int row) const { return &weights_[(std::size_t(tone) * num_rows_ + row) * num_rows_]; }
    float diagonal(int tone, int row) const { return diagonal_[tone * num_rows_ + row]; }
    float amplitude(int tone, int user) const { return amplitudes_[tone * batch_.num_users + user]; }
    bool serves_anyone() const {
        return std::any_of(amplitudes_.begin(), amplitudes_.end(), [](float each) { return each > 0; });
    }

private:
    Wide& metric(int row, int column) { return metric_[row * num_rows_ + column]; }

    void load_gram(int first, int count) {
        const int antennas = batch_.num_antennas;
        const std::size_t start = std::size_t(channel_) * batch_.num_tones + first;
        for (int lane = 0; lane < kWideLanes; ++lane) {
            const std::complex<double>* given = batch_.rows + (start + std::min(lane, count - 1)) * size_;
            for (std::size_t i = 0; i < size_; ++i) {
                wide_rows_[i].re[lane] = given[i].real();
                wide_rows_[i].im[lane] = given[i].imag();
            }
        }
        std::copy_n(batch_.rows + start * size_, count * size_, &rows_[first * size_]);
        for (int row = 0; row < num_rows_; ++row) {
            for (int column = 0; column <= row; ++column) {
                Wide sum{};
                for (int t = 0; t < antennas; ++t) sum = plus_conj_product(sum, wide_rows_[row * antennas + t], wide_rows_[column * antennas + t]);
                metric(row, column) = sum;
                metric(column, row) = {sum.re, -sum.im};
            }
            for (int lane = 0; lane < kWideLanes; ++lane) {
                const std::size_t own = (start + std::min(lane, count - 1)) * batch_.num_users + row;
                metric(row, row).re[lane] += row < batch_.num_users ? softness_ * batch_.loading[own] : batch_.look_loading;
            }
        }
    }

    // Gauss-Jordan in place. The matrix is positive definite, so it needs no pivoting.
    void invert() {
        for (int pivot = 0; pivot < num_rows_; ++pivot) {
            const WideReal scale = 1 / metric(pivot, pivot).re;
            metric(pivot, pivot) = {1 - WideReal{}, WideReal{}};
            for (int column = 0; column < num_rows_; ++column) metric(pivot, column) = metric(pivot, column) * scale;
            for (int row = 0; row < num_rows_; ++row) {
                if (row == pivot) continue;
                const Wide factor = metric(row, pivot);
                metric(row, pivot) = Wide{};
                for (int column = 0; column < num_rows_; ++column)
                    metric(row, column) = minus_product(metric(row, column), factor, metric(pivot, column));
            }
        }
    }

    void store(int first, int count) {
        const int antennas = batch_.num_antennas;
        for (int row = 0; row < num_rows_; ++row) {
            const WideReal diagonal = metric(row, row).re;
            const WideReal scale = 1 / diagonal;
            for (int lane = 0; lane < count; ++lane) diagonal_[(first + lane) * num_rows_ + row] = diagonal[lane];
            for (int column = 0; column < num_rows_; ++column) {
                const Wide weight = metric(row, column) * scale;
                for (int lane = 0; lane < count; ++lane)
                    weights_[(std::size_t(first + lane) * num_rows_ + row) * num_rows_ + column] = weight.get(lane);
            }
            for (int t = 0; t < antennas; ++t) {
                Wide sum{};
                for (int other = 0; other < num_rows_; ++other) sum = plus_conj_product(sum, metric(other, row), wide_rows_[other * antennas + t]);
                for (int lane = 0; lane < count; ++lane) precoder_[(first + lane) * size_ + row * antennas + t] = sum.get(lane);
            }
        }
    }

    const PeakBatch& batch_;
    const int num_rows_;
    const std::size_t size_;
    std::vector<Sample> rows_, precoder_, weights_;
    std::vector<float> diagonal_, amplitudes_;
    std::vector<Wide> wide_rows_, metric_;
    int channel_ = -1;
    double softness_ = 1;
};

}  // namespace
