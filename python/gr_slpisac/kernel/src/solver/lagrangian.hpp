// The augmented Lagrangian on the subcarriers: design/alm/lagrangian.py and beams.py, for a symbol in each lane.
#pragma once

#include <vector>

#include "solver/margins.hpp"
#include "solver/zone.hpp"

namespace {

struct Evaluation {
    Real cost, margin, mean_power, ripple, leakage;
    Real shortfall;  // of the margins that are under their knee, rms and relative to it
};

// Each step is a short loop over all subcarriers: in one long loop the processor could not overlap them.
class Lagrangian {
    const Batch& batch_;
    const std::vector<Carrier> used_, unused_;

public:
    Lagrangian(const Batch& batch, const Fft& fft)
        : batch_(batch),
          used_(carriers_of(batch, fft, true)),
          unused_(carriers_of(batch, fft, false)),
          margins(batch, used_),
          multipliers(std::size_t(batch.num_carriers) * batch.num_multipliers),
          power(std::size_t(batch.num_looks) * batch.num_carriers),
          products_(batch, used_),
          zone_(batch, used_) {}

    // Moves the multipliers by `dual_rate` of a full update, then replaces the spectrum in `grid` by the
    // cost's gradient.
    Evaluation evaluate(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        products_.receive(grid, channels);
        const MarginCost on_users = margins.evaluate(products_, multipliers.data(), channels, dual_rate);
        Complex* const beams = products_.row(batch_.num_users);
        const BeamCost on_beams =
            batch_.num_lags ? zone_.evaluate(beams, multipliers.data(), power.data(), level, weight, splat(batch_.rule.beam_rate))
            : batch_.rule.beam_multipliers ? flatten<true>(beams)
                                           : flatten<false>(beams);
        products_.send_back(grid, channels);
        const Real num_short = max(__builtin_convertvector(on_users.num_short, Real), splat(1.0f));
        const Real mean_square = on_users.shortfalls / (num_short * margins.aim * margins.aim + 1e-30f) + 1e-30f;
        Evaluation result{0.5f * on_users.squares + on_beams.cost, on_users.worst, on_beams.mean_power,
                          on_beams.ripple / (level * level), Real{}, mean_square * reciprocal_sqrt(mean_square)};
        if (!unused_.empty()) add_leakage(grid, dual_rate, result);
        return result;
    }

    Margins margins;
    std::vector<Complex> multipliers;  // (carriers, num_multipliers)
    std::vector<Real> power;           // (looks, carriers)
    Real level = splat(1.0f), weight{};

private:
    // Replaces each look's beam by the gradient of its ripple: of amplitude with multipliers, and else of power.
    template <bool kMultipliers>
    BeamCost flatten(Complex* __restrict beams) {
        const std::size_t count = used_.size(), num_multipliers = batch_.num_multipliers;
        const Real level = this->level, weight = this->weight, amplitude = level * reciprocal_sqrt(level), power_weight = weight / level;
        const float rate = batch_.rule.beam_rate;
        const Carrier* const used = used_.data();
        BeamCost result{Real{}, splat(INFINITY), Real{}};
        for (int look = 0; look < batch_.num_beams; ++look, beams += count) {
            Real* __restrict powers = &power[std::size_t(look) * batch_.num_carriers];
            Complex* __restrict duals = &multipliers[num_multipliers - batch_.num_beams + look];
            Real total{}, errors{}, shifts{};
            for (std::size_t n = 0; n < count; ++n) {
                const Real own = powers[used[n].bin] = norm(beams[n]), error = own - level;
                total += own;
                errors += error * error;
                if (kMultipliers) {
                    Real& dual = duals[used[n].bin * num_multipliers].re;
                    const Real inverse = reciprocal_sqrt(own + 1e-18f), ripple = own * inverse - amplitude, shifted = ripple + dual;
                    shifts += shifted * shifted;
                    beams[n] = beams[n] * (2 * weight * inverse * shifted);
                    dual += rate * ripple;
                } else {
                    beams[n] = beams[n] * (power_weight * error);
                }
            }
            result.cost += kMultipliers ? weight * shifts : 0.25f * power_weight * errors;
            result.mean_power = min(result.mean_power, total * (1.0f / count));
            result.ripple = max(result.ripple, errors * (1.0f / count));
        }
        return result;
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

    RowProducts products_;
    Zone zone_;
};

}  // namespace
