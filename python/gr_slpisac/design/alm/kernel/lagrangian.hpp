// The augmented Lagrangian on the subcarriers: design/alm/lagrangian.py and beams.py, for a symbol in each lane.
#pragma once

#include <vector>

#include "fft.hpp"
#include "zone.hpp"

namespace {

struct Evaluation {
    Real cost, margin, mean_power, ripple, leakage;
    Real shortfall;  // of the margins that are under their knee, rms and relative to it
};

// What each lane's job asks of one user.
struct UserLanes {
    Real sine, cosine, outer_cell, gain, least_inset;
};

// The lanes use at most two channels at a time. A coefficient is then a choice between two scalars, and
// no channel is ever copied into lanes.
struct ChannelPair {
    int index[2] = {0, 0};
    Mask uses_second{};
};

constexpr float kLeastInset = 0.25f;

class Lagrangian {
public:
    Lagrangian(const Batch& batch, const Fft& fft)
        : symbols(std::size_t(batch.num_carriers) * batch.num_users),
          cells(batch.cells ? symbols.size() : 0),
          distances(symbols.size()),
          multipliers(std::size_t(batch.num_carriers) * batch.num_multipliers),
          power(std::size_t(batch.num_looks) * batch.num_carriers),
          users(batch.num_users),
          batch_(batch),
          used_(carriers(batch, fft, true)),
          unused_(carriers(batch, fft, false)),
          zone_(batch, used_),
          received_(batch.num_users + batch.num_beams),
          look_sums_(batch.num_looks) {}

    // Moves the multipliers by `dual_rate` of a full update, then replaces the spectrum in `grid` by the
    // cost's gradient.
    Evaluation evaluate(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        Evaluation result = by_mode(grid, channels, dual_rate);
        if (!unused_.empty()) add_leakage(grid, dual_rate, result);
        return result;
    }

    std::vector<Complex> symbols, cells;  // (carriers, users)
    std::vector<Complex> distances;       // the same: from the two nearest boundaries, as last evaluated
    std::vector<Complex> multipliers;     // (carriers, num_multipliers)
    std::vector<Real> power;              // (looks, carriers)
    std::vector<UserLanes> users;
    Real aim{}, level = splat(1.0f), weight{}, stiffness = splat(1.0f);

private:
    static std::vector<Carrier> carriers(const Batch& batch, const Fft& fft, bool active) {
        std::vector<Carrier> found;
        for (int position = 0; position < batch.num_carriers; ++position)
            if (batch.active[fft.bin_at(position)] == active) found.push_back({position, fft.bin_at(position)});
        return found;
    }

    // The common problems get code without the others' branches: the paper's, the error rate with one flat look for
    // PSK and for QAM, and hard PSK margins with a zone.
    enum Mode { kPaper, kErrorRate, kErrorRateQam, kZone, kAny };

    Evaluation by_mode(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        const slpisac::OptimiserRule& rule = batch_.rule;
        const bool one_look = batch_.num_beams == 1 && !batch_.num_lags;
        const bool is_link = one_look && rule.soft_margins && rule.beam_multipliers;
        if (batch_.cells) return is_link ? by_channels<kErrorRateQam>(grid, channels, dual_rate) : by_channels<kAny>(grid, channels, dual_rate);
        if (one_look && !rule.soft_margins && !rule.beam_multipliers) return by_channels<kPaper>(grid, channels, dual_rate);
        if (is_link) return by_channels<kErrorRate>(grid, channels, dual_rate);
        if (batch_.num_lags && !rule.soft_margins) return by_channels<kZone>(grid, channels, dual_rate);
        return by_channels<kAny>(grid, channels, dual_rate);
    }

    template <Mode kMode>
    Evaluation by_channels(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        if constexpr (kMode != kZone && kMode != kAny)
            if (channels.index[0] == channels.index[1]) return by_size<false, kMode>(grid, channels, dual_rate);
        return by_size<true, kMode>(grid, channels, dual_rate);
    }

    // With the number of antennas known at compile time, a subcarrier stays in registers.
    template <bool kTwoChannels, Mode kMode>
    Evaluation by_size(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        switch (batch_.num_antennas) {
            case 2: return on_used_carriers<2, kTwoChannels, kMode>(grid, channels, dual_rate);
            case 4: return on_used_carriers<4, kTwoChannels, kMode>(grid, channels, dual_rate);
            case 6: return on_used_carriers<6, kTwoChannels, kMode>(grid, channels, dual_rate);
            default: return on_used_carriers<0, kTwoChannels, kMode>(grid, channels, dual_rate);
        }
    }

    // A zone ties the subcarriers together, so its beams are formed and pulled on before the main loop.
    template <int kAntennas>
    BeamCost evaluate_zone(const Complex* grid) {
        const int antennas = kAntennas ? kAntennas : batch_.num_antennas, num_rows = batch_.num_users + batch_.num_beams;
        for (std::size_t n = 0; n < used_.size(); ++n) {
            // The beams' rows are the same in every channel.
            const Sample* rows = batch_.rows + (std::size_t(used_[n].bin) * num_rows + batch_.num_users) * antennas;
            Complex spectrum[kAntennas ? kAntennas : slpisac::kMaxAntennas];
#pragma GCC unroll 6
            for (int t = 0; t < antennas; ++t) spectrum[t] = grid[std::size_t(used_[n].position) * antennas + t];
            for (int beam = 0; beam < batch_.num_beams; ++beam) {
                Complex sum{};
#pragma GCC unroll 6
                for (int t = 0; t < antennas; ++t) sum = add_product(sum, spectrum[t], splat(rows[beam * antennas + t]));
                zone_.beams[beam * used_.size() + n] = sum;
            }
        }
        return zone_.evaluate(multipliers.data(), power.data(), level, weight, splat(batch_.rule.beam_rate));
    }

    template <int kAntennas, bool kTwoChannels, Mode kMode>
    Evaluation on_used_carriers(Complex* grid, const ChannelPair& channels, Real dual_rate) {
        const int antennas = kAntennas ? kAntennas : batch_.num_antennas, users = batch_.num_users;
        constexpr bool kSoft = kMode == kErrorRate || kMode == kErrorRateQam, kOneLook = kMode == kPaper || kSoft;
        const int beams = kOneLook ? 1 : batch_.num_beams, num_rows = users + beams;
        const bool has_zone = kMode == kAny ? batch_.num_lags : kMode == kZone;
        const bool has_cells = kMode == kAny ? batch_.cells != nullptr : kMode == kErrorRateQam;
        const bool is_soft = kMode == kAny ? batch_.rule.soft_margins : kSoft;
        const bool beam_multipliers = kMode == kAny ? batch_.rule.beam_multipliers : kSoft;
        const float pad = batch_.rule.pad, cap = batch_.rule.multiplier_cap, beam_rate = batch_.rule.beam_rate;
        const Mask second = channels.uses_second;
        const Real aim = this->aim, level = this->level, stiffness = this->stiffness, beam_weight = weight / level;
        const Real amplitude = level * reciprocal_sqrt(level);
        const auto pick = [second](float a, float b) { return kTwoChannels ? (second ? splat(b) : splat(a)) : splat(a); };
        Real violations{}, worst = splat(INFINITY), shortfalls{};
        Mask num_short{};
        BeamCost on_beams = has_zone ? evaluate_zone<kAntennas>(grid) : BeamCost{};
        // The sums of each look's power and of its squared error.
        Complex first_sums{};
        for (Complex& sums : look_sums_) sums = Complex{};

        for (std::size_t n = 0; n < used_.size(); ++n) {
            const Carrier carrier = used_[n];
            const std::size_t place[2] = {std::size_t(channels.index[0]) * batch_.num_carriers + carrier.bin,
                                          std::size_t(channels.index[1]) * batch_.num_carriers + carrier.bin};
            const Sample* rows[2] = {batch_.rows + place[0] * num_rows * antennas, batch_.rows + place[1] * num_rows * antennas};
            const auto entry = [&](int row, int t) {
                const Sample a = rows[0][row * antennas + t], b = rows[1][row * antennas + t];
                return Complex{pick(a.real(), b.real()), pick(a.imag(), b.imag())};
            };
            const auto beam_entry = [&](int row, int t) { return splat(rows[0][row * antennas + t]); };
            Complex* spectrum = grid + std::size_t(carrier.position) * antennas;
            Complex held[kAntennas ? kAntennas : slpisac::kMaxAntennas];
            const auto each_antenna = [antennas](auto action) {
#pragma GCC unroll 6
                for (int t = 0; t < antennas; ++t) action(t);
            };

            // Three short loops in place of one long one let the processor overlap the rows.
            Complex* __restrict received = received_.data();
            each_antenna([&](int t) { held[t] = spectrum[t]; });
            const auto receive = [&](int row, auto coefficient) {
                Complex sum{};
                each_antenna([&](int t) { sum = add_product(sum, held[t], coefficient(row, t)); });
                received[row] = sum;
            };
            for (int row = 0; row < users; ++row) receive(row, entry);
            for (int row = users; row < num_rows && !has_zone; ++row) receive(row, beam_entry);

            const std::size_t first = std::size_t(carrier.bin) * users;
            const Complex* __restrict wanted = &symbols[first];
            Complex* __restrict nearest = &distances[first];
            Complex* __restrict duals = &multipliers[std::size_t(carrier.bin) * batch_.num_multipliers];
            const UserLanes* __restrict own = this->users.data();
            for (int k = 0; k < users; ++k) {
                const float need[2] = {batch_.required[place[0] * users + k], batch_.required[place[1] * users + k]};
                const Real required = pick(need[0], need[1]), inverse = pick(1 / (need[0] + 1e-30f), 1 / (need[1] + 1e-30f));
                const Complex symbol = wanted[k], rotated = times_conj(received[k], symbol);
                const Real sine = own[k].sine, cosine = own[k].cosine, along = rotated.re * sine, across = rotated.im * cosine;
                const Mask served = required > 0;
                const Real target = served ? aim * required + pad : Real{}, width = 2 * own[k].gain * required;
                const Real knee = served ? aim : Real{};
                const Real visible = has_cells ? max(target, own[k].least_inset * width) : target, inset = min(visible, 0.5f * width);
                const Real leak = is_soft ? stiffness / (stiffness + pick(need[0] * need[0], need[1] * need[1])) : splat(1.0f);
                // The pull along one direction. `distance` becomes that from the nearer end of the interval.
                const auto excess = [&](Real& dual, Real& distance, Real cell) {
                    Real shortfall = target - distance, room = splat(INFINITY);
                    if (has_cells) {
                        const Mask is_inner = cell < own[k].outer_cell;
                        const Real above = distance - cell * width, below = is_inner ? width - above : room;
                        shortfall = (is_inner ? inset : visible) - above;
                        room = below - inset;
                        distance = min(above, below);
                    }
                    const auto outside = [&] {
                        const Real inward = max(dual + shortfall, Real{});
                        return has_cells ? inward + min(dual + room, Real{}) : inward;
                    };
                    if (kMode == kPaper || kMode == kZone) {
                        dual += dual_rate * (clamp(dual + shortfall, 0, cap) - dual);
                        return max(dual + shortfall, Real{});
                    }
                    if (!is_soft) {
                        dual += dual_rate * (clamp(outside(), -cap, cap) - dual);
                        return outside();
                    }
                    const Real pull = leak * outside(), missing = max(knee - distance * inverse, Real{});
                    dual += dual_rate * (pull - dual);
                    shortfalls += missing * missing;
                    num_short -= missing > 0;
                    return pull;
                };
                Real left = along - across, right = along + across;
                const Complex cell = has_cells ? cells[first + k] : Complex{};
                const Real on_left = excess(duals[k].re, left, cell.re), on_right = excess(duals[k].im, right, cell.im);
                nearest[k] = {left, right};
                worst = served ? min(worst, (min(left, right) - kRounding) * inverse) : worst;
                violations += on_left * on_left + on_right * on_right;
                received[k] = Complex{(on_left + on_right) * -sine, (on_left - on_right) * cosine} * symbol;
            }
            for (int beam = 0; beam < beams && !has_zone; ++beam) {
                Complex& value = received[users + beam];
                const Real beam_power = power[beam * batch_.num_carriers + carrier.bin] = norm(value), error = beam_power - level;
                Complex& sums = kOneLook ? first_sums : look_sums_[beam];
                sums = sums + Complex{beam_power, error * error};
                if (beam_multipliers) {
                    const Real inverse = reciprocal_sqrt(beam_power + 1e-18f), ripple = beam_power * inverse - amplitude;
                    Real& dual = duals[batch_.num_multipliers - beams + beam].re;
                    on_beams.cost += weight * (ripple + dual) * (ripple + dual);
                    value = value * (2 * weight * (ripple + dual) * inverse);
                    dual += beam_rate * ripple;
                } else {
                    value = value * (beam_weight * error);
                }
            }

            each_antenna([&](int t) { held[t] = Complex{}; });
            const auto send_back = [&](int row, Complex pull, auto coefficient) {
                each_antenna([&](int t) { held[t] = add_conj_product(held[t], pull, coefficient(row, t)); });
            };
            for (int row = 0; row < users; ++row) send_back(row, received[row], entry);
            for (int row = users; row < num_rows; ++row)
                send_back(row, has_zone ? zone_.beams[(row - users) * used_.size() + n] : received[row], beam_entry);
            each_antenna([&](int t) { spectrum[t] = held[t]; });
        }
        if (!has_zone) {
            const float share = 1.0f / used_.size();
            if (kOneLook) look_sums_[0] = first_sums;
            on_beams.mean_power = splat(INFINITY);
            for (const Complex& sums : look_sums_) {
                on_beams.cost += beam_multipliers ? Real{} : 0.25f * beam_weight * sums.im;
                on_beams.mean_power = min(on_beams.mean_power, sums.re * share);
                on_beams.ripple = max(on_beams.ripple, sums.im * share);
            }
        }
        const Real mean_square = shortfalls / (max(__builtin_convertvector(num_short, Real), splat(1.0f)) * aim * aim + 1e-30f) + 1e-30f;
        return {0.5f * violations + on_beams.cost, worst, on_beams.mean_power, on_beams.ripple / (level * level), Real{},
                mean_square * reciprocal_sqrt(mean_square)};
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
    const std::vector<Carrier> used_, unused_;
    Zone zone_;
    std::vector<Complex> received_, look_sums_;
};

}  // namespace
