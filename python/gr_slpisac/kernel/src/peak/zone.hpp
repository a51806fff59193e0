// The twin of design/peak/zone.py, for one group of OFDM symbols at a time.
#pragma once

#include "peak/projection.hpp"

namespace {

class Zone {
public:
    Zone(const PeakBatch& batch, const Factors& factors, const Projection& projection)
        : batch_(batch),
          factors_(factors),
          projection_(projection),
          tones_(batch.num_tones),
          looks_(batch.num_looks),
          lags_(batch.num_lags),
          directions_(batch.num_aside),
          groups_(groups_of(batch.num_symbols)),
          aside_multipliers_(groups_, looks_, lags_ * directions_),
          look_multipliers_(groups_, looks_, lags_ * looks_),
          phases_(1, looks_, tones_),
          on_looks_(1, looks_, tones_),
          aside_(1, directions_, tones_),
          on_aside_(1, directions_, tones_),
          line_(1, 1, tones_),
          move_(1, batch.num_antennas, tones_),
          look_sidelobes_(1, looks_, lags_ * looks_),
          sidelobes_(1, looks_, lags_ * directions_),
          solved_(1, looks_, lags_ * directions_),
          direction_(1, looks_, lags_ * directions_) {}

    void open() {
        aside_multipliers_.clear();
        look_multipliers_.clear();
    }

    // Takes the zone's gradient at `spectrum` off `point`, after a step of its multipliers.
    void pull(const Grid& spectrum, Grid& point) {
        const PeakRule& rule = batch_.rule;
        const float beam = projection_.sent_beam;
        for (int group = 0; group < groups_; ++group) {
            load_phases(group);
            find_sidelobes(spectrum.row(group));
            turn_into_force(sidelobes_, 1, aside_multipliers_.row(group));
            on_looks_.clear();
            spread_aside(sidelobes_, 1 / beam);
            damp_phases(rule.phase_damping / beam);
            if (looks_ > 1) {
                find_look_sidelobes();
                turn_into_force(look_sidelobes_, beam, look_multipliers_.row(group));
                spread_looks();
            }
            for (int n = 0; n < tones_; ++n) {
                const Sample* aside_rows = batch_.aside + std::size_t(n) * directions_ * batch_.num_antennas;
                const Sample* look_rows = factors_.rows(n) + batch_.num_users * batch_.num_antennas;
                for (int t = 0; t < batch_.num_antennas; ++t) {
                    Complex sum{Real{}, Real{}};
                    for (int d = 0; d < directions_; ++d) sum = add_conj_product(sum, on_aside_.row(0, d)[n], splat(aside_rows[d * batch_.num_antennas + t]));
                    for (int l = 0; l < looks_; ++l) sum = add_conj_product(sum, on_looks_.row(0, l)[n], splat(look_rows[l * batch_.num_antennas + t]));
                    point.row(group, t)[n] = point.row(group, t)[n] - sum;
                }
            }
        }
    }

    // Writes parts that each leave the zone clean, and the (groups, looks, tones) `beams` that the looks then get.
    void clear(const Parts& parts, Parts& cleared, Grid& beams) {
        cleared.data.copy(parts.data);
        cleared.rest.copy(parts.rest);
        for (int group = 0; group < groups_; ++group) {
            load_phases(group);
            if (looks_ > 1) separate_looks();
            for (int l = 0; l < looks_; ++l) {
                for (int n = 0; n < tones_; ++n) {
                    const Complex beam = beams.row(group, l)[n] = phases_.row(0, l)[n] * projection_.sent_beam;
                    if (looks_ == 1) continue;
                    const Complex change = beam - projection_.beams(group)[l * tones_ + n];
                    const Sample* entries = factors_.precoder(n) + (batch_.num_users + l) * batch_.num_antennas;
                    for (int t = 0; t < batch_.num_antennas; ++t)
                        cleared.rest.row(group, t)[n] = add_product(cleared.rest.row(group, t)[n], change, splat(entries[t]));
                }
            }
            remove_sidelobes(cleared.data.row(group));
            remove_sidelobes(cleared.rest.row(group));
            restore_beams(cleared.data.row(group), 0);
            restore_beams(cleared.rest.row(group), projection_.sent_beam);
        }
    }

private:
    static constexpr int kMostClearingSteps = 60;

    void load_phases(int group) {
        for (std::size_t i = 0; i < phases_.size(); ++i) phases_[i] = projection_.beams(group)[i] * (1 / projection_.sent_beam);
    }

    // Between `line_`, over the tones, and every `stride`th value of `along`, over the lags.
    void line_to_lags(Complex* along, int stride) {
        for (int lag = 0; lag < lags_; lag += 2) {
            const int next = std::min(lag + 1, lags_ - 1);
            Complex sum{Real{}, Real{}}, next_sum = sum;
            for (int n = 0; n < tones_; ++n) {
                sum = sum + line_[n] * batch_.lags[n * lags_ + lag];
                next_sum = next_sum + line_[n] * batch_.lags[n * lags_ + next];
            }
            along[lag * stride] = sum;
            along[next * stride] = next_sum;
        }
    }

    void lags_to_line(const Complex* along, int stride) {
        for (int n = 0; n < tones_; ++n) {
            Complex sum{Real{}, Real{}};
            for (int lag = 0; lag < lags_; ++lag) sum = sum + along[lag * stride] * batch_.lags[n * lags_ + lag];
            line_[n] = sum;
        }
    }

    // Fills `aside_`, and the (looks, lags x directions) `sidelobes_`.
    void find_sidelobes(const Complex* spectrum) {
        const int antennas = batch_.num_antennas;
        for (int d = 0; d < directions_; ++d) {
            Complex* aside = aside_.row(0, d);
            for (int n = 0; n < tones_; ++n) {
                const Sample* entries = batch_.aside + (std::size_t(n) * directions_ + d) * antennas;
                Complex sum{Real{}, Real{}};
                for (int t = 0; t < antennas; ++t) sum = add_product(sum, spectrum[t * tones_ + n], splat(entries[t]));
                aside[n] = sum;
            }
            for (int l = 0; l < looks_; ++l) {
                for (int n = 0; n < tones_; ++n) line_[n] = times_conj(aside[n], phases_.row(0, l)[n]);
                line_to_lags(sidelobes_.row(0, l) + d, directions_);
            }
        }
    }

    void find_look_sidelobes() {
        for (int l = 0; l < looks_; ++l) {
            for (int other = 0; other < looks_; ++other) {
                const Complex overlap = splat(batch_.overlaps[l * looks_ + other]);
                for (int n = 0; n < tones_; ++n) line_[n] = times_conj(phases_.row(0, other)[n], phases_.row(0, l)[n]) - overlap;
                line_to_lags(look_sidelobes_.row(0, l) + other, looks_);
            }
        }
    }

    void turn_into_force(Grid& sidelobes, float scale, Complex* multipliers) const {
        for (std::size_t i = 0; i < sidelobes.size(); ++i) {
            multipliers[i] = multipliers[i] + sidelobes[i] * (scale * batch_.rule.zone_rate);
            sidelobes[i] = multipliers[i] + sidelobes[i] * (scale * batch_.rule.zone_pull);
        }
    }

    // The adjoint of `find_sidelobes`: it fills `on_aside_`, and adds `phase_share` of its part to `on_looks_`.
    void spread_aside(const Grid& force, float phase_share) {
        on_aside_.clear();
        for (int l = 0; l < looks_; ++l) {
            for (int d = 0; d < directions_; ++d) {
                lags_to_line(force.row(0, l) + d, directions_);
                Complex *on_aside = on_aside_.row(0, d), *on_look = on_looks_.row(0, l);
                for (int n = 0; n < tones_; ++n) {
                    on_aside[n] = add_product(on_aside[n], line_[n], phases_.row(0, l)[n]);
                    if (phase_share) on_look[n] = add_conj_product(on_look[n], aside_.row(0, d)[n] * phase_share, line_[n]);
                }
            }
        }
    }

    // A pull outward along a beam shortens the step of its phase, and does not move where the steps end.
    void damp_phases(float damping) {
        for (int n = 0; n < tones_; ++n) {
            Real curvature{};
            for (int d = 0; d < directions_; ++d) curvature += norm(aside_.row(0, d)[n]) + norm(on_aside_.row(0, d)[n]);
            for (int l = 0; l < looks_; ++l) on_looks_.row(0, l)[n] = on_looks_.row(0, l)[n] - phases_.row(0, l)[n] * (curvature * damping);
        }
    }

    void spread_looks() {
        for (int l = 0; l < looks_; ++l) {
            for (int other = 0; other < looks_; ++other) {
                lags_to_line(look_sidelobes_.row(0, l) + other, looks_);
                Complex* on_look = on_looks_.row(0, other);
                for (int n = 0; n < tones_; ++n) on_look[n] = add_product(on_look[n], line_[n], phases_.row(0, l)[n]);
            }
        }
    }

    // The lanes in which some row of (looks, lags x `width`) sidelobes is over the tolerance.
    Mask open_lanes(const Grid& sidelobes, int width) const {
        Real worst{};
        for (int l = 0; l < looks_; ++l) {
            for (int column = 0; column < width; ++column) {
                Real sum{};
                for (int lag = 0; lag < lags_; ++lag) sum += norm(sidelobes.row(0, l)[lag * width + column]);
                worst = max(worst, sum);
            }
        }
        return worst > batch_.rule.zone_tolerance * lags_;
    }

    void separate_looks() {
        for (int step = 0; step < kMostClearingSteps; ++step) {
            find_look_sidelobes();
            const Mask is_open = open_lanes(look_sidelobes_, looks_);
            if (!any(is_open)) return;
            on_looks_.clear();
            spread_looks();
            const Real rate = is_open ? splat(2.0f / looks_) : Real{};
            for (std::size_t i = 0; i < phases_.size(); ++i) phases_[i] = unit(phases_[i] - on_looks_[i] * rate + splat(Sample(1e-15f)));
        }
    }

    static Real inner_sum(const Grid& first, const Grid& second) {
        Real sum{};
        for (std::size_t i = 0; i < first.size(); ++i) sum += inner(first[i], second[i]);
        return sum;
    }

    void solve_each_look() {
        const std::size_t size = std::size_t(lags_) * directions_;
        const Sample* matrix = batch_.inverse_gram + factors_.channel() * size * size;
        for (int l = 0; l < looks_; ++l) {
            const Complex* sidelobes = sidelobes_.row(0, l);
            for (std::size_t row = 0; row < size; ++row) {
                Complex sum{Real{}, Real{}};
                for (std::size_t column = 0; column < size; ++column) sum = add_product(sum, sidelobes[column], splat(matrix[row * size + column]));
                solved_.row(0, l)[row] = sum;
            }
        }
    }

    void find_move() {
        spread_aside(direction_, 0);
        const Sample* free = batch_.free + factors_.channel() * move_.size() * directions_;
        for (int n = 0; n < tones_; ++n) {
            for (int t = 0; t < batch_.num_antennas; ++t, free += directions_) {
                Complex sum{Real{}, Real{}};
                for (int d = 0; d < directions_; ++d) sum = add_product(sum, on_aside_.row(0, d)[n], splat(free[d]));
                move_.row(0, t)[n] = sum;
            }
        }
    }

    // Where the rows leave a zone no room, clearing takes long moves, whose rounding shows in the beams.
    void restore_beams(Complex* spectrum, float amplitude) const {
        const int antennas = batch_.num_antennas;
        for (int n = 0; n < tones_; ++n) {
            for (int l = 0; l < looks_; ++l) {
                const Sample* row = factors_.rows(n) + (batch_.num_users + l) * antennas;
                const std::complex<double>* precoder = batch_.beam_precoder + std::size_t(n) * antennas * looks_ + l;
                Complex lack = phases_.row(0, l)[n] * amplitude;
                for (int t = 0; t < antennas; ++t) lack = lack - spectrum[t * tones_ + n] * splat(row[t]);
                for (int t = 0; t < antennas; ++t) spectrum[t * tones_ + n] = add_product(spectrum[t * tones_ + n], lack, splat(Sample(precoder[t * looks_])));
            }
        }
    }

    void remove_sidelobes(Complex* spectrum) {
        direction_.clear();
        Real last_size = splat(INFINITY);
        for (int step = 0; step < kMostClearingSteps; ++step) {
            find_sidelobes(spectrum);
            const Mask is_open = open_lanes(sidelobes_, directions_);
            if (!any(is_open)) return;
            solve_each_look();
            const Real size = inner_sum(solved_, sidelobes_);
            const Real kept = is_open & (size > 0) ? size / last_size : Real{};
            for (std::size_t i = 0; i < direction_.size(); ++i) direction_[i] = solved_[i] + direction_[i] * kept;
            last_size = size > 0 ? size : splat(INFINITY);
            const Real slope = inner_sum(direction_, sidelobes_);
            find_move();
            find_sidelobes(move_.row(0));
            const Real curvature = inner_sum(direction_, sidelobes_);
            const Real length = is_open & (curvature > 0) ? slope / curvature : Real{};
            for (std::size_t i = 0; i < move_.size(); ++i) spectrum[i] = spectrum[i] - move_[i] * length;
        }
    }

    const PeakBatch& batch_;
    const Factors& factors_;
    const Projection& projection_;
    const int tones_, looks_, lags_, directions_, groups_;
    Grid aside_multipliers_, look_multipliers_;
    Grid phases_, on_looks_, aside_, on_aside_, line_, move_;
    Grid look_sidelobes_, sidelobes_, solved_, direction_;
};

}  // namespace
