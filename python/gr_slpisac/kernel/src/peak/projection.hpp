// The twin of design/peak/projection.py.
#pragma once

#include "peak/factors.hpp"

namespace {

struct UserShape {
    UserShape(const PeakBatch& batch, int channel, int user) {
        const std::size_t own = std::size_t(channel) * batch.num_users + user;
        sine = batch.sine[own];
        cosine = batch.cosine[own];
        unit_distance = batch.unit_distance[own];
        outer_edge = 2 * batch.outer_cell[own] * unit_distance;
    }
    bool is_qam() const { return outer_edge > 0; }

    float sine, cosine, unit_distance, outer_edge;
};

SLPISAC_INLINE Real magnitude(Real value) { return max(value, -value); }

SLPISAC_INLINE Complex onto_sector(Complex received, Complex point, float gain, const UserShape& shape) {
    const Complex turned = times_conj(received, point);
    const Real along = turned.re - gain, across = magnitude(turned.im);
    const Real along_edge = max(along * shape.cosine + across * shape.sine, Real{});
    const Complex on_edge{along_edge * shape.cosine + gain, along_edge * (turned.im < 0 ? splat(-shape.sine) : splat(shape.sine))};
    return choose(across * shape.cosine <= along * shape.sine, turned, on_edge) * point;
}

SLPISAC_INLINE Complex onto_grid(Complex received, Complex point, float gain, const UserShape& shape) {
    const auto part = [&](Real got, Real sent) {
        const Real aimed = sent * gain;
        return sent > shape.outer_edge ? max(got, aimed) : sent < -shape.outer_edge ? min(got, aimed) : aimed;
    };
    return {part(received.re, point.re), part(received.im, point.im)};
}

class Projection {
public:
    Projection(const PeakBatch& batch, Factors& factors)
        : batch_(batch),
          factors_(factors),
          tones_(batch.num_tones),
          users_(batch.num_users),
          rows_(factors.num_rows()),
          groups_(groups_of(batch.num_symbols)),
          full_energy(double(batch.num_symbols) * batch.num_carriers * batch.num_antennas),
          points(groups_, users_, tones_),
          wanted_(groups_, rows_, tones_),
          shortfall_(1, kBlock, rows_),
          places_(std::size_t(batch.num_carriers) * users_, -1) {
        const std::vector<int> bins = bins_of(batch);
        for (int n = 0; n < tones_; ++n)
            for (int user = 0; user < users_; ++user) places_[bins[n] * users_ + user] = user * tones_ + n;
    }

    void open(int frame) {
        factors_.prepare(batch_.num_channels > 1 ? frame : 0, 1);
        needs_softening_ = false;
        held_gain_ = 0;
        const int length = places_.size();
        const Sample* symbols = batch_.symbols + std::size_t(frame) * batch_.num_symbols * length;
        beam_ = batch_.rule.lowest_beam;
        gain = users_step_ = opening_gain();
        highest_gain_ = kHighestGain * gain;
        for (int group = 0; group < groups_; ++group) {
            Complex* own = points.row(group);
            read_group(symbols, group, batch_.num_symbols, length, [&](int index, Complex values) {
                if (places_[index] >= 0) own[places_[index]] = values;
            });
            for (int row = 0; row < rows_; ++row)
                for (int n = 0; n < tones_; ++n)
                    wanted_.row(group, row)[n] = row < users_ ? own[row * tones_ + n] * factors_.amplitude(n, row)
                                                              : splat(Sample(batch_.chirp[n * batch_.num_looks + row - users_])) * beam_;
        }
    }

    // Projects `scale` times `spectrum`.
    void project(const Grid& spectrum, float scale, double power, float beam_rate, Parts& parts) {
        if (needs_softening_) factors_.prepare(factors_.channel(), factors_.softness() * kSoftening);
        Total cheapest(batch_.num_symbols);
        for (int group = 0; group < groups_; ++group) {
            // With the number of antennas known at compile time, a tone stays in registers.
            switch (batch_.num_antennas) {
                case 2: project_group<2>(group, spectrum, scale, parts, cheapest); break;
                case 4: project_group<4>(group, spectrum, scale, parts, cheapest); break;
                case 6: project_group<6>(group, spectrum, scale, parts, cheapest); break;
                default: project_group<0>(group, spectrum, scale, parts, cheapest);
            }
        }
        const Energy parts_energy = energy_of(parts.data, parts.rest, batch_.num_symbols);
        users_step_ = std::min(gain_step(parts_energy, power * full_energy), highest_gain_ / gain);
        gain = std::max(gain * users_step_, held_gain_);
        parts.join(users_step_);
        const double data_share = parts_energy.step * users_step_ * users_step_ / (power * full_energy);
        slope = data_share + parts_energy.cross * users_step_ / (power * full_energy);

        double weight_sum = 0;
        for (int n = 0; n < tones_; ++n)
            for (int row = users_; row < rows_; ++row) weight_sum += factors_.diagonal(n, row);
        sent_beam = beam_;
        const double moved = beam_ + beam_rate * (cheapest.value() / (weight_sum * batch_.num_symbols) - beam_);
        if (std::isfinite(moved)) beam_ = std::max<float>(std::min(moved, batch_.rule.highest_beam * std::sqrt(power)), batch_.rule.lowest_beam);
        needs_softening_ = is_too_stiff(data_share);
    }

    void hold_gain() { held_gain_ = batch_.rule.held_gain_share * gain; }
    bool is_gain_held() const { return gain <= held_gain_; }
    void soften() { needs_softening_ = factors_.softness() < kMostSoftness; }

    // (looks, tones), what each look gets. Its amplitude is `sent_beam`.
    const Complex* beams(int group) const { return wanted_.row(group, users_); }

private:
    // A sweep over one tone is a chain of dependent steps, so it is taken over several at once.
    static constexpr int kBlock = 8;
    static constexpr float kFaintBeam = 1e-10f, kHighestGain = 2;
    static constexpr double kLeastDataShare = 0.05, kSoftening = 3, kMostSoftness = 1e6;

    bool is_too_stiff(double data_share) const {
        if (beam_ > batch_.rule.lowest_beam) return false;
        const bool is_flat = slope * factors_.softness() < batch_.rule.least_slope;
        return is_flat && data_share > kLeastDataShare && factors_.softness() < kMostSoftness;
    }

    float opening_gain() const {
        double energy = 0;
        const std::size_t size = std::size_t(tones_) * users_, first = factors_.channel() * size;
        for (std::size_t i = first; i < first + size; ++i) {
            const double amplitude = batch_.amplitudes[i] / (1 + batch_.loading[i]);
            energy += amplitude * amplitude;
        }
        return energy > 1e-30 ? std::sqrt(full_energy / batch_.num_symbols / energy) : 1;
    }

    template <int kAntennas>
    void project_group(int group, const Grid& spectrum, float scale, Parts& parts, Total& cheapest) {
        Complex* wanted = wanted_.row(group);
        for (int first = 0; first < tones_; first += kBlock) {
            const int end = std::min(first + kBlock, tones_);
            for (int n = first; n < end; ++n) receive<kAntennas>(n, spectrum.row(group), scale, wanted);
            for (int row = users_; row < rows_; ++row) cheapest.add(group, sweep_look(row, first, end, wanted));
            for (int user = 0; user < users_; ++user) sweep_user(user, first, end, wanted, points.row(group, user));
            for (int n = first; n < end; ++n) send<kAntennas>(n, spectrum.row(group), scale, wanted, parts.data.row(group), parts.rest.row(group));
        }
    }

    // What each row lacks. The users' last step of gain is applied on the way.
    template <int kAntennas>
    SLPISAC_INLINE void receive(int n, const Complex* __restrict spectrum, float scale, Complex* __restrict wanted) {
        const int antennas = kAntennas ? kAntennas : batch_.num_antennas, tones = tones_, rows = rows_, users = users_;
        const float users_step = users_step_;
        Complex* __restrict shortfall = shortfall_.row(0, n % kBlock);
        const Sample* entries = factors_.rows(n);
        Complex held[kAntennas ? kAntennas : slpisac::kMaxAntennas];
#pragma GCC unroll 6
        for (int t = 0; t < antennas; ++t) held[t] = spectrum[t * tones + n] * -scale;
        for (int row = 0; row < rows; ++row, entries += antennas) {
            Complex sum = wanted[row * tones + n] * (row < users ? users_step : 1.0f);
            wanted[row * tones + n] = sum;
#pragma GCC unroll 6
            for (int t = 0; t < antennas; ++t) sum = add_product(sum, held[t], splat(entries[t]));
            shortfall[row] = sum;
        }
    }

    // Moves one row to `onto(n, best)`, where `best` would cost least with the other rows held.
    template <class Onto>
    SLPISAC_INLINE void sweep(int row, int first, int end, Complex* __restrict wanted, Onto onto) {
        const int rows = rows_;
        for (int n = first; n < end; ++n) {
            Complex* __restrict shortfall = shortfall_.row(0, n - first);
            const Sample* weights = factors_.weights(n, row);
            Complex pull = shortfall[0] * splat(weights[0]);
            for (int other = 1; other < rows; ++other) pull = add_product(pull, shortfall[other], splat(weights[other]));
            const Complex before = wanted[n];
            const Complex after = onto(n, before - pull, before);
            wanted[n] = after;
            shortfall[row] = shortfall[row] + (after - before);
        }
    }

    // Returns the sum of the amplitudes that would have cost least, each times what its cost weighs.
    SLPISAC_INLINE Real sweep_look(int row, int first, int end, Complex* wanted) {
        const float beam = beam_;
        Real cheapest{};
        sweep(row, first, end, wanted + row * tones_, [&](int n, Complex best, Complex before) {
            const Mask is_faint = norm(best) < kFaintBeam * beam * beam;
            const Complex direction = choose(is_faint, before, best);
            const Real size = norm(direction), inverse = reciprocal_sqrt(size);
            cheapest += is_faint ? Real{} : size * inverse * factors_.diagonal(n, row);
            return direction * (inverse * beam);
        });
        return cheapest;
    }

    SLPISAC_INLINE void sweep_user(int user, int first, int end, Complex* wanted, const Complex* own_points) {
        const UserShape shape(batch_, factors_.channel(), user);
        const float own_gain = gain;
        if (shape.is_qam())
            sweep(user, first, end, wanted + user * tones_,
                  [&](int n, Complex best, Complex) { return onto_grid(best, own_points[n], own_gain * factors_.amplitude(n, user), shape); });
        else
            sweep(user, first, end, wanted + user * tones_,
                  [&](int n, Complex best, Complex) { return onto_sector(best, own_points[n], own_gain * factors_.amplitude(n, user), shape); });
    }

    template <int kAntennas>
    SLPISAC_INLINE void send(int n, const Complex* __restrict spectrum, float scale, const Complex* __restrict wanted, Complex* __restrict data,
                             Complex* __restrict rest) {
        const int antennas = kAntennas ? kAntennas : batch_.num_antennas, tones = tones_, rows = rows_, users = users_;
        const Complex* __restrict shortfall = shortfall_.row(0, n % kBlock);
        Complex held[kAntennas ? kAntennas : slpisac::kMaxAntennas];
        const auto add_rows = [&](int count, const Complex* values, int stride) {
            const Sample* entries = factors_.precoder(n);
            for (int row = 0; row < count; ++row, entries += antennas) {
                const Complex value = values[row * stride];
#pragma GCC unroll 6
                for (int t = 0; t < antennas; ++t) held[t] = add_product(held[t], value, splat(entries[t]));
            }
        };
#pragma GCC unroll 6
        for (int t = 0; t < antennas; ++t) held[t] = Complex{Real{}, Real{}};
        add_rows(users, wanted + n, tones);
#pragma GCC unroll 6
        for (int t = 0; t < antennas; ++t) {
            data[t * tones + n] = held[t];
            held[t] = spectrum[t * tones + n] * scale - held[t];
        }
        add_rows(rows, shortfall, 1);
#pragma GCC unroll 6
        for (int t = 0; t < antennas; ++t) rest[t * tones + n] = held[t];
    }

    const PeakBatch& batch_;
    Factors& factors_;
    const int tones_, users_, rows_, groups_;

public:
    const double full_energy;
    Grid points;  // (groups, users, tones)
    float gain = 1, sent_beam = 1;
    double slope = 1;

private:
    Grid wanted_, shortfall_;
    std::vector<int> places_;  // in `points`, of each value of an OFDM symbol's (carriers, users); -1 if it is unused
    float beam_ = 1, users_step_ = 1, highest_gain_ = 1, held_gain_ = 0;
    bool needs_softening_ = false;
};

}  // namespace
