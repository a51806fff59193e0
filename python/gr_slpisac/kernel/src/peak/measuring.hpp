// What a finished frame gives its looks and its users, as design/metrics.py measures it. A QAM user's gain is
// fitted to the parts of its points that lie in inner cells.
#pragma once

#include "peak/projection.hpp"
#include "simd/tails.hpp"

namespace {

class Measuring {
public:
    Measuring(const PeakBatch& batch, const Factors& factors, const Projection& projection)
        : batch_(batch),
          factors_(factors),
          projection_(projection),
          tones_(batch.num_tones),
          groups_(groups_of(batch.num_symbols)),
          bins_(bins_of(batch)),
          received_(groups_, 1, tones_),
          excess_power_(std::size_t(groups_) * tones_),
          unit_scales_(tones_) {}

    // Of `scale` times `spectrum`.
    void write(const Grid& spectrum, float scale, int frame) {
        find_excess_power(spectrum, scale);
        for (int look = 0; look < batch_.num_looks; ++look) {
            receive(spectrum, batch_.num_users + look);
            write_power(scale, batch_.power + (std::size_t(frame) * batch_.num_looks + look) * batch_.num_symbols * batch_.num_carriers);
        }
        for (int user = 0; user < batch_.num_users; ++user) {
            receive(spectrum, user);
            write_user(scale, user, std::size_t(frame) * batch_.num_users + user);
        }
    }

private:
    // A point's distances from its boundaries, in deviations of the noise; infinite where there is none.
    struct Distances {
        Real each[4];
    };

    void find_excess_power(const Grid& spectrum, float scale) {
        const float per_nominal = scale * scale * tones_ / (float(batch_.num_carriers) * batch_.num_antennas);
        for (int group = 0; group < groups_; ++group) {
            for (int n = 0; n < tones_; ++n) {
                Real sum{};
                for (int t = 0; t < batch_.num_antennas; ++t) sum += norm(spectrum.row(group, t)[n]);
                excess_power_[group * tones_ + n] = sum * per_nominal - 1;
            }
        }
    }

    void receive(const Grid& spectrum, int row) {
        for (int group = 0; group < groups_; ++group) {
            for (int n = 0; n < tones_; ++n) {
                const Sample* entries = factors_.rows(n) + row * batch_.num_antennas;
                Complex sum{Real{}, Real{}};
                for (int t = 0; t < batch_.num_antennas; ++t) sum = add_product(sum, spectrum.row(group, t)[n], splat(entries[t]));
                received_.row(group)[n] = sum;
            }
        }
    }

    void write_power(float scale, float* out) {
        for (int group = 0; group < groups_; ++group) {
            const int count = symbols_in(group, batch_.num_symbols);
            for (int n = 0; n < tones_; ++n) {
                const Real power = norm(received_.row(group)[n]) * (scale * scale);
                for (int lane = 0; lane < count; ++lane) out[(std::size_t(group) * kLanes + lane) * batch_.num_carriers + bins_[n]] = power[lane];
            }
        }
    }

    // Calls `visit(group, tone, received, point)` wherever the user is served, with values in deviations of the noise.
    template <class Visit>
    SLPISAC_INLINE void on_points(int user, Visit visit) const {
        for (int group = 0; group < groups_; ++group)
            for (int n = 0; n < tones_; ++n)
                if (unit_scales_[n] > 0) visit(group, n, received_.row(group)[n] * unit_scales_[n], projection_.points.row(group, user)[n]);
    }

    float fitted_gain(int user, const UserShape& shape) const {
        // Outer parts may lie further out, so they count only in a frame that has no others.
        constexpr float kOuterWeight = 1e-6f;
        Total cross(batch_.num_symbols), square(batch_.num_symbols);
        on_points(user, [&](int group, int, Complex received, Complex point) {
            const auto weighted = [&](Real sent) { return magnitude(sent) > shape.outer_edge ? sent * kOuterWeight : sent; };
            const Complex counted{weighted(point.re), weighted(point.im)};
            cross.add(group, inner(counted, received));
            square.add(group, inner(counted, point));
        });
        return std::max(cross.value(), 0.0) / (square.value() + 1e-30);
    }

    static SLPISAC_INLINE Distances distances_of(Complex received, Complex point, float gain, const UserShape& shape) {
        const Real none = splat(INFINITY);
        if (!shape.is_qam()) {
            const Complex turned = times_conj(received, point);
            const Real along = turned.re * shape.sine, across = turned.im * shape.cosine;
            // The two boundaries of BPSK are one.
            return {{along - across, shape.cosine < 1e-6f ? none : along + across, none, none}};
        }
        const Complex off = received - point * gain;
        const float half = gain * shape.unit_distance, edge = shape.outer_edge;
        return {{point.re < -edge ? none : half + off.re, point.re > edge ? none : half - off.re,
                 point.im < -edge ? none : half + off.im, point.im > edge ? none : half - off.im}};
    }

    void write_user(float scale, int user, std::size_t out) {
        const UserShape shape(batch_, factors_.channel(), user);
        const int boundaries = shape.is_qam() ? 4 : 2;
        const double* noise = batch_.noise + std::size_t(factors_.channel()) * tones_ * batch_.num_users + user;
        const float error_share = batch_.error_shares[factors_.channel() * batch_.num_users + user];
        for (int n = 0; n < tones_; ++n) unit_scales_[n] = factors_.amplitude(n, user) > 0 ? scale / std::sqrt(noise[n * batch_.num_users] / 2) : 0;
        const float gain = shape.is_qam() ? fitted_gain(user, shape) : 0;
        // The CSI error adds noise with the power that is sent.
        const auto clarity = [&](int group, int n) { return reciprocal_sqrt(1 + 1e-6f + error_share * excess_power_[group * tones_ + n]); };

        Real worst = splat(INFINITY), worst_heard = worst;
        on_points(user, [&](int group, int n, Complex received, Complex point) {
            const Distances found = distances_of(received, point, gain, shape);
            const Real least = min(min(found.each[0], found.each[1]), min(found.each[2], found.each[3]));
            worst = min(worst, least);
            worst_heard = min(worst_heard, least * clarity(group, n));
        });
        // Rates are summed relative to the worst symbol's, so that they never underflow.
        const float floor = std::clamp(-highest(-worst_heard), 0.0f, 1e15f);
        Total errors(batch_.num_symbols);
        on_points(user, [&](int group, int n, Complex received, Complex point) {
            const Distances found = distances_of(received, point, gain, shape);
            const Real own_clarity = clarity(group, n);
            Real sum{};
            for (int i = 0; i < boundaries; ++i) sum += scaled_tail(found.each[i] * own_clarity, floor);
            errors.add(group, min(sum, splat(1.0f)));
        });
        batch_.margins[out] = -highest(-worst);
        batch_.gains[out] = gain;
        batch_.log_error_rates[out] = std::log((errors.value() + 1e-30) / (double(batch_.num_symbols) * tones_)) - 0.5 * floor * floor;
    }

    const PeakBatch& batch_;
    const Factors& factors_;
    const Projection& projection_;
    const int tones_, groups_;
    const std::vector<int> bins_;
    Grid received_;
    std::vector<Real> excess_power_;  // (groups, tones), over the nominal power, less 1
    std::vector<float> unit_scales_;  // from a row to deviations of its noise; 0 where the user is not served
};

}  // namespace
