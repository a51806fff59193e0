// The starting point: regularised zero forcing, brought to constant modulus.
#pragma once

#include <vector>

#include "simd/fft.hpp"

namespace {

class ZeroForcingStart {
public:
    explicit ZeroForcingStart(const Batch& batch)
        : batch_(batch), factor_(batch.num_users * batch.num_users), solved_(batch.num_users) {}

    // Writes the samples of up to kLanes jobs that share a channel. `grid` is scratch space.
    void write(int first_job, int count, Fft& fft, Complex* grid) {
        const std::size_t carriers = batch_.num_carriers, antennas = batch_.num_antennas;
        for (std::size_t position = 0; position < carriers; ++position)
            precode(first_job, count, fft.bin_at(position), grid + position * antennas);
        fft.inverse(grid);
        const std::size_t size = carriers * antennas;
        for (std::size_t i = 0; i < size; ++i) {
            // A fixed, irregular nudge gives a phase to samples that no user asks anything of.
            const Complex nudge = splat(Sample(int(i * i * 7 % 13) - 6.5f, int(i * i * i % 11) - 5.5f));
            grid[i] = unit(grid[i] + nudge * 1e-7f);
        }
        for (int lane = 0; lane < count; ++lane)
            for (std::size_t i = 0; i < size; ++i) batch_.samples[(first_job + lane) * size + i] = grid[i].get(lane);
    }

private:
    // out = rows^H (rows rows^H + regularisation)^-1 (the wanted points), on one subcarrier.
    void precode(int first_job, int count, int carrier, Complex* out) {
        const int users = batch_.num_users, antennas = batch_.num_antennas;
        for (int t = 0; t < antennas; ++t) out[t] = Complex{};
        if (!batch_.active[carrier]) return;
        const std::size_t place = std::size_t(batch_.channel[first_job]) * batch_.num_carriers + carrier;
        const Sample* rows = batch_.rows + place * (users + batch_.num_beams) * antennas;
        factorise(rows);
        for (int k = 0; k < users; ++k) {
            const auto of_jobs = [&](const Sample* all) {
                Complex values{};
                for (int lane = 0; lane < count; ++lane)
                    values.set(lane, all[(std::size_t(first_job + lane) * batch_.num_carriers + carrier) * users + k]);
                return values;
            };
            const std::size_t own = std::size_t(batch_.channel[first_job]) * users + k;
            Complex value = of_jobs(batch_.symbols) * (batch_.required[place * users + k] / batch_.sine[own]);
            if (batch_.cells && batch_.outer_cell[own] > 0) {
                // The centre of the point's cell.
                const Complex cell = of_jobs(batch_.cells);
                Real gain{};
                for (int lane = 0; lane < count; ++lane)
                    gain[lane] = std::fmax(1.0f, batch_.least_gain[own] / batch_.gain[first_job + lane]);
                value = value * Complex{cell.re + cell.im + 1, cell.im - cell.re} * gain;
            }
            for (int i = 0; i < k; ++i) value = value - solved_[i] * splat(factor_[k * users + i]);
            solved_[k] = value * factor_[k * users + k].real();
        }
        for (int k = users - 1; k >= 0; --k) {
            Complex value = solved_[k];
            for (int i = k + 1; i < users; ++i) value = value - times_conj(solved_[i], splat(factor_[i * users + k]));
            solved_[k] = value = value * factor_[k * users + k].real();
            for (int t = 0; t < antennas; ++t) out[t] = add_conj_product(out[t], value, splat(rows[k * antennas + t]));
        }
    }

    // The Cholesky factor of the regularised Gram matrix, with its diagonal inverted.
    void factorise(const Sample* rows) {
        const int users = batch_.num_users, antennas = batch_.num_antennas;
        for (int k = 0; k < users; ++k) {
            for (int i = 0; i <= k; ++i) {
                const Sample entry = dot(rows + k * antennas, rows + i * antennas, antennas) -
                                     dot(&factor_[k * users], &factor_[i * users], i);
                factor_[k * users + i] = i < k ? entry * factor_[i * users + i].real()
                                               : Sample(1 / std::sqrt(entry.real() + batch_.rule.regularisation));
            }
        }
    }

    // sum of a * conj(b), spelt out because std::complex multiplication checks for infinities.
    static Sample dot(const Sample* a, const Sample* b, int count) {
        float re = 0, im = 0;
        for (int i = 0; i < count; ++i) {
            re += a[i].real() * b[i].real() + a[i].imag() * b[i].imag();
            im += a[i].imag() * b[i].real() - a[i].real() * b[i].imag();
        }
        return {re, im};
    }

    const Batch& batch_;
    std::vector<Sample> factor_;
    std::vector<Complex> solved_;
};

}  // namespace
