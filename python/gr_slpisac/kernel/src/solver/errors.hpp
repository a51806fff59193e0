// Each user's expected symbol errors in one OFDM symbol, as design/metrics.py counts them.
// QAM cells have the width that the job gave them.
#pragma once

#include <vector>

#include "simd/tails.hpp"

namespace {

class ErrorCount {
public:
    explicit ErrorCount(const Batch& batch) : batch_(batch), packed_((batch.num_carriers + kLanes - 1) / kLanes) {}

    // Here the lanes hold one job's subcarriers. `distances` is (carriers, users), with that job in `lane`.
    void write(int job, int lane, const std::vector<Complex>& distances) {
        const int users = batch_.num_users, channel = batch_.channel[job];
        const float* required = batch_.required + std::size_t(channel) * batch_.num_carriers * users;
        for (int k = 0; k < users; ++k) {
            if (channel != channel_) prepare(required, k);
            const Real* inverse = &inverse_[k * packed_.size()];
            for (int n = 0; n < batch_.num_carriers; ++n) packed_[n / kLanes].set(n % kLanes, distances[n * users + k].get(lane));
            Real least = splat(INFINITY), sums{};
            for (std::size_t i = 0; i < packed_.size(); ++i) {
                const auto ratio = [&](Real distance) { return inverse[i] > 0 ? (distance - kRounding) * inverse[i] : splat(INFINITY); };
                packed_[i] = {ratio(packed_[i].re), ratio(packed_[i].im)};
                least = min(least, min(packed_[i].re, packed_[i].im));
            }
            float worst = INFINITY, sum = 0;
            for (int i = 0; i < kLanes; ++i) worst = least[i] < worst ? least[i] : worst;
            const float scale = batch_.noise_ratio[channel * users + k], floor = std::fmin(std::fmax(worst * scale, 0.0f), 1e15f);
            // The two boundaries of BPSK are one.
            const float share = batch_.cosine[channel * users + k] < 1e-6f ? 0.5f : 1.0f;
            const float outer_cell = batch_.cells ? batch_.outer_cell[channel * users + k] : 0;
            const float width = 2 * std::fmax(batch_.gain[job], batch_.least_gain[channel * users + k]);
            for (std::size_t i = 0; i < packed_.size(); ++i) {
                const auto tail = [&](Real ratio) { return scaled_tail(ratio * scale, floor); };
                Real total = share * (tail(packed_[i].re) + tail(packed_[i].im));
                if (outer_cell > 0) {
                    // An inner cell has a far end too.
                    const Complex cell = cells_of(job, k, i);
                    const auto far = [&](Real index, Real ratio) { return (index < outer_cell) & (inverse[i] > 0) ? tail(width - ratio) : Real{}; };
                    total += far(cell.re, packed_[i].re) + far(cell.im, packed_[i].im);
                }
                sums += min(total, splat(1.0f));
            }
            for (int i = 0; i < kLanes; ++i) sum += sums[i];
            batch_.user_margins[job * users + k] = worst;
            batch_.log_errors[job * users + k] = std::log(sum) - 0.5f * floor * floor;
        }
        channel_ = channel;
    }

private:
    Complex cells_of(int job, int user, int piece) const {
        Complex cells{};
        for (int lane = 0, n = piece * kLanes; lane < kLanes && n < batch_.num_carriers; ++lane, ++n)
            cells.set(lane, batch_.cells[(std::size_t(job) * batch_.num_carriers + n) * batch_.num_users + user]);
        return cells;
    }

    void prepare(const float* required, int user) {
        inverse_.resize(batch_.num_users * packed_.size());
        Real* inverse = &inverse_[user * packed_.size()];
        for (int n = 0; n < batch_.num_carriers; ++n) inverse[n / kLanes][n % kLanes] = required[n * batch_.num_users + user];
        for (std::size_t i = 0; i < packed_.size(); ++i) inverse[i] = inverse[i] > 0 ? 1 / inverse[i] : Real{};
    }

    const Batch& batch_;
    std::vector<Complex> packed_;
    std::vector<Real> inverse_;
    int channel_ = -1;
};

}  // namespace
