// The cost of a clean zone: clean_zone of design/alm/beams.py, for a symbol in each lane.
#pragma once

#include <vector>

#include "solver/rows.hpp"

namespace {

struct BeamCost {
    Real cost, mean_power, ripple;
};

class Zone {
public:
    Zone(const Batch& batch, const std::vector<Carrier>& used)
        : batch_(batch),
          used_(used),
          group_(group_for(batch.num_lags)),
          products_(used.size()),
          pulls_(used.size()),
          ripple_(padded_lags()),
          lags_(used.size() * padded_lags()) {
        for (std::size_t n = 0; n < used.size(); ++n)
            for (int lag = 0; lag < batch.num_lags; ++lag)
                lags_[n * padded_lags() + lag] = batch.lags[std::size_t(used[n].bin) * batch.num_lags + lag];
    }

    // Replaces the (beams, used carriers) values by the cost's gradient, and moves the multipliers, whose rows are the lags.
    BeamCost evaluate(Complex* beams, Complex* multipliers, Real* power, Real level, Real weight, Real rate) {
        const std::size_t count = used_.size();
        const int each = batch_.num_beams / batch_.num_looks;
        const Real scale = weight / level;
        BeamCost result{Real{}, splat(INFINITY), Real{}};
        for (int look = 0; look < batch_.num_looks; ++look) {
            Complex* __restrict reference = &beams[look * each * count];
            Real power_sum{};
            for (std::size_t n = 0; n < count; ++n) {
                power_sum += power[look * batch_.num_carriers + used_[n].bin] = norm(reference[n]);
                pulls_[n] = Complex{};
            }
            result.mean_power = min(result.mean_power, power_sum * (1.0f / count));
            for (int beam = each - 1; beam >= 0; --beam) {
                Complex* __restrict own = reference + beam * count;
                for (std::size_t n = 0; n < count; ++n)
                    products_[n] = beam ? times_conj(own[n], reference[n]) : Complex{norm(own[n]) - level, Real{}};
                group_ == 4 ? project<4>() : group_ == 5 ? project<5>() : project<6>();
                Complex* duals = multipliers + batch_.num_multipliers - batch_.num_beams + look * each + beam;
                Real sidelobes{};
                for (int lag = 0; lag < batch_.num_lags; ++lag) {
                    Complex& dual = duals[std::size_t(lag) * batch_.num_multipliers];
                    sidelobes += norm(ripple_[lag]) * batch_.lag_strengths[lag];
                    const Complex shifted = ripple_[lag] + dual;
                    dual = dual + ripple_[lag] * rate;
                    result.cost += norm(shifted) * scale * (beam ? 0.5f : 0.25f);
                    ripple_[lag] = shifted * scale;
                }
                result.ripple = max(result.ripple, sidelobes);
                group_ == 4 ? expand<4>() : group_ == 5 ? expand<5>() : expand<6>();
                for (std::size_t n = 0; n < count; ++n) {
                    if (beam) pulls_[n] = add_conj_product(pulls_[n], own[n], products_[n]);
                    own[n] = beam ? products_[n] * reference[n] : pulls_[n] + own[n] * products_[n].re;
                }
            }
        }
        return result;
    }

private:
    // Lags go in groups that fit in registers, of the size that needs the least padding.
    static int group_for(int lags) {
        int best = 6;
        for (int size : {5, 4})
            if ((size - lags % size) % size < (best - lags % best) % best) best = size;
        return best;
    }
    std::size_t padded_lags() const { return (batch_.num_lags + group_ - 1) / group_ * group_; }

    template <int kGroup>
    void project() {
        const std::size_t lags = padded_lags();
        for (std::size_t first = 0; first < lags; first += kGroup) {
            Complex sums[kGroup] = {};
            for (std::size_t n = 0; n < used_.size(); ++n) {
                const Complex& product = products_[n];
#pragma GCC unroll 6
                for (int i = 0; i < kGroup; ++i) sums[i] = sums[i] + product * lags_[n * lags + first + i];
            }
            for (int i = 0; i < kGroup; ++i) ripple_[first + i] = sums[i];
        }
    }

    template <int kGroup>
    void expand() {
        const std::size_t lags = padded_lags();
        for (std::size_t first = 0; first < lags; first += kGroup) {
            Complex held[kGroup];
            for (int i = 0; i < kGroup; ++i) held[i] = ripple_[first + i];
            for (std::size_t n = 0; n < used_.size(); ++n) {
                Complex sum = first ? products_[n] : Complex{};
#pragma GCC unroll 6
                for (int i = 0; i < kGroup; ++i) sum = sum + held[i] * lags_[n * lags + first + i];
                products_[n] = sum;
            }
        }
    }

    const Batch& batch_;
    const std::vector<Carrier>& used_;
    const int group_;
    std::vector<Complex> products_, pulls_, ripple_;
    std::vector<float> lags_;
};

}  // namespace
