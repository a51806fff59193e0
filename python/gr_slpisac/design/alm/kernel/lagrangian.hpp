// The augmented Lagrangian on the subcarriers: design/alm/lagrangian.py, for a symbol in each lane.
#pragma once

#include <vector>

#include "fft.hpp"

namespace {

struct Evaluation {
    Real cost, margin, mean_power, power_error, leakage;
};

// The lanes use at most two channels at a time. A coefficient is then a choice between two scalars, and
// no channel is ever copied into lanes.
struct ChannelPair {
    int index[2] = {0, 0};
    Mask uses_second{};
};

class Lagrangian {
public:
    Lagrangian(const Batch& batch, const Fft& fft)
        : symbols(std::size_t(batch.num_carriers) * batch.num_users),
          multipliers(std::size_t(batch.num_carriers) * batch.num_multipliers),
          power(batch.num_carriers),
          batch_(batch) {
        for (int position = 0; position < batch.num_carriers; ++position) {
            const int bin = fft.bin_at(position);
            (batch.active[bin] ? used_ : unused_).push_back({position, bin});
        }
    }

    // Moves the multipliers by `dual_rate` of a full update, then replaces the spectrum in `grid` by the
    // cost's gradient.
    Evaluation evaluate(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        Evaluation result = channels.index[0] == channels.index[1] ? by_size<false>(grid, channels, dual_rate)
                                                                   : by_size<true>(grid, channels, dual_rate);
        if (!unused_.empty()) add_leakage(grid, dual_rate, result);
        return result;
    }

    std::vector<Complex> symbols, multipliers;  // (carriers, users) and (carriers, num_multipliers)
    std::vector<Real> power;                    // (carriers)
    Real aim{}, level = splat(1.0f), weight{};

private:
    struct Carrier {
        int position, bin;
    };

    // With the number of antennas known at compile time, a subcarrier stays in registers.
    template <bool kTwoChannels>
    Evaluation by_size(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        switch (batch_.num_antennas) {
            case 2: return on_used_carriers<2, kTwoChannels>(grid, channels, dual_rate);
            case 4: return on_used_carriers<4, kTwoChannels>(grid, channels, dual_rate);
            case 6: return on_used_carriers<6, kTwoChannels>(grid, channels, dual_rate);
            default: return on_used_carriers<0, kTwoChannels>(grid, channels, dual_rate);
        }
    }

    template <int kAntennas, bool kTwoChannels>
    Evaluation on_used_carriers(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        // Taken off every margin, so that rounding cannot report one as met that is not.
        constexpr float kRounding = 4e-6f;
        const int antennas = kAntennas ? kAntennas : batch_.num_antennas, users = batch_.num_users;
        const float sine = batch_.sine, cosine = batch_.cosine, pad = batch_.rule.pad;
        const float cap = batch_.rule.multiplier_cap;
        const Mask second = channels.uses_second;
        const Real aim = this->aim, level = this->level, beam_weight = weight / level;
        const auto pick = [second](float a, float b) { return kTwoChannels ? (second ? splat(b) : splat(a)) : splat(a); };
        Real violations{}, power_sum{}, power_error{}, worst = splat(INFINITY);

        for (const Carrier carrier : used_) {
            const std::size_t place[2] = {std::size_t(channels.index[0]) * batch_.num_carriers + carrier.bin,
                                          std::size_t(channels.index[1]) * batch_.num_carriers + carrier.bin};
            const Sample* rows[2] = {batch_.rows + place[0] * (users + 1) * antennas,
                                     batch_.rows + place[1] * (users + 1) * antennas};
            const auto entry = [&](int row, int t) {
                const Sample a = rows[0][row * antennas + t], b = rows[1][row * antennas + t];
                return Complex{pick(a.real(), b.real()), pick(a.imag(), b.imag())};
            };
            Complex* spectrum = grid + std::size_t(carrier.position) * antennas;
            Complex held[kAntennas ? kAntennas : slpisac::kMaxAntennas];
            const auto each_antenna = [antennas](auto action) {
#pragma GCC unroll 6
                for (int t = 0; t < antennas; ++t) action(t);
            };

            // Three short loops in place of one long one let the processor overlap the rows.
            Complex* __restrict received = received_;
            each_antenna([&](int t) { held[t] = spectrum[t]; });
            for (int row = 0; row <= users; ++row) {
                Complex sum{};
                each_antenna([&](int t) { sum = add_product(sum, held[t], entry(row, t)); });
                received[row] = sum;
            }

            const Complex* wanted = &symbols[std::size_t(carrier.bin) * users];
            Complex* duals = &multipliers[std::size_t(carrier.bin) * batch_.num_multipliers];
            for (int k = 0; k < users; ++k) {
                const float need[2] = {batch_.required[place[0] * users + k], batch_.required[place[1] * users + k]};
                const Real required = pick(need[0], need[1]);
                const Complex symbol = wanted[k], rotated = times_conj(received[k], symbol);
                const Real along = rotated.re * sine, across = rotated.im * cosine;
                const Real left = along - across, right = along + across;
                const Mask served = required > 0;
                const Real ratio = (min(left, right) - kRounding) * pick(1 / need[0], 1 / need[1]);
                worst = served ? min(worst, ratio) : worst;
                const Real target = served ? aim * required + pad : Real{};
                const auto excess = [&](Real& dual, Real shortfall) {
                    dual += dual_rate * (clamp(dual + shortfall, 0, cap) - dual);
                    return max(dual + shortfall, Real{});
                };
                const Real on_left = excess(duals[k].re, target - left), on_right = excess(duals[k].im, target - right);
                violations += on_left * on_left + on_right * on_right;
                received[k] = Complex{(on_left + on_right) * -sine, (on_left - on_right) * cosine} * symbol;
            }
            const Real beam_power = power[carrier.bin] = norm(received[users]), error = beam_power - level;
            power_sum += beam_power;
            power_error += error * error;
            received[users] = received[users] * (beam_weight * error);

            each_antenna([&](int t) { held[t] = Complex{}; });
            for (int row = 0; row <= users; ++row)
                each_antenna([&](int t) { held[t] = add_conj_product(held[t], received[row], entry(row, t)); });
            each_antenna([&](int t) { spectrum[t] = held[t]; });
        }
        const float share = 1.0f / used_.size();
        return {0.5f * violations + 0.25f * beam_weight * power_error, worst, power_sum * share, power_error * share, Real{}};
    }

    // The unused subcarriers must lie in a ball; the cost is half the squared distance from it.
    void add_leakage(Complex* grid, Real dual_rate, Evaluation& result) {
        const int antennas = batch_.num_antennas;
        const float size = float(batch_.num_carriers) * antennas, radius = std::sqrt(batch_.rule.leakage_aim * size);
        const auto each_value = [&](auto action) {
            for (const Carrier carrier : unused_)
                for (int t = 0; t < antennas; ++t)
                    action(grid[std::size_t(carrier.position) * antennas + t],
                           multipliers[std::size_t(carrier.bin) * batch_.num_multipliers + t]);
        };
        const auto outside = [radius](Real energy) { return max(1 - radius * reciprocal_sqrt(energy), Real{}); };
        Real leaked{}, before = splat(1e-30f), after = before;
        each_value([&](Complex& value, Complex& dual) {
            leaked += norm(value);
            before += norm(value + dual);
        });
        const Real kept = min(outside(before), batch_.rule.multiplier_cap * reciprocal_sqrt(before));
        each_value([&](Complex& value, Complex& dual) {
            dual = dual + ((value + dual) * kept - dual) * dual_rate;
            after += norm(value + dual);
        });
        const Real share = outside(after);
        each_value([&](Complex& value, Complex& dual) { value = (value + dual) * share; });
        result.cost += 0.5f * share * share * after;
        result.leakage = leaked / size;
    }

    const Batch& batch_;
    std::vector<Carrier> used_, unused_;
    Complex received_[slpisac::kMaxUsers + 1];
};

}  // namespace
