// What the peak-limited design is asked to do. design/peak/jobs.py documents every field under the same name.
#pragma once

#include "../batch.hpp"

namespace slpisac {

struct PeakRule {
    float peak_limit, clip_level;
    float promised_beam, lowest_beam, highest_beam, beam_headroom, beam_rate;
    float relaxation, thrift, least_slope;
    float first_power, yielding, least_yield, held_gain_share, least_gain_share;
    float zone_inertia, zone_rate, zone_pull, phase_damping, zone_tolerance;
    int opening_sweeps, patience, softening_period, max_iterations, zone_iterations, zone_period;
    double seconds;
};

struct PeakBatch {
    int num_frames, num_channels, num_symbols, num_carriers, num_tones, num_antennas, num_users, num_looks;
    int num_lags, num_aside;  // no lags without a zone
    PeakRule rule;

    const std::complex<double>* rows;            // (channels, tones, users + looks, antennas)
    const bool* active;                          // (carriers)
    const Sample* symbols;                       // (frames, symbols, carriers, users)
    const Sample* scatter;                       // (frames, symbols, tones, antennas), or null
    const double *amplitudes, *noise, *loading;  // (channels, tones, users)
    const double *error_shares, *sine, *cosine, *outer_cell, *unit_distance;  // (channels, users)
    const std::complex<double>* beam_precoder;   // (tones, antennas, looks)
    const std::complex<double>* chirp;           // (tones, looks)
    double look_loading;

    const float* lags;           // (tones, lags)
    const Sample* aside;         // (tones, aside, antennas)
    const Sample* free;          // (channels, tones, antennas, aside)
    const Sample* inverse_gram;  // (channels, lags x aside, lags x aside)
    const Sample* overlaps;      // (looks, looks)

    Sample* samples;             // (frames, symbols, carriers, antennas)
    std::int32_t* iterations;    // (frames)
    bool* is_cut_short;          // (frames)
    double* peak;                // (frames)
    float* power;                // (frames, looks, symbols, carriers), zero where it is not written
    double *margins, *gains, *log_error_rates;  // (frames, users)
};

}  // namespace slpisac
