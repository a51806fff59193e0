// What the kernel is asked to do. design/backend.py documents every field under the same name.
#pragma once

#include <atomic>
#include <complex>
#include <cstdint>

namespace slpisac {

using Sample = std::complex<float>;

constexpr int kMaxAntennas = 256, kMaxUsers = 256, kMaxBeams = 512;

struct OptimiserRule {
    bool heavy_ball, beam_multipliers, soft_margins, is_strict;
    int max_evaluations, update_period, adapting_evaluations, least_evaluations;
    float pad, tolerance, level_floor, leakage_limit, leakage_aim, multiplier_cap;
    float step, momentum, dual_rate, beam_rate, regularisation, calm_ripple;
    float knee_rate, knee_width, fade;
    double seconds;
};

struct Batch {
    int num_jobs, num_carriers, num_users, num_antennas, num_multipliers, num_beams, num_looks, num_lags;
    OptimiserRule rule;
    bool cold_start;

    const Sample* rows;     // (channels, carriers, users + beams, antennas)
    const float* required;  // (channels, carriers, users)
    const float *sine, *cosine, *outer_cell, *least_gain, *noise_ratio;  // (channels, users)
    const bool* active;                                                  // (carriers)
    const float* lags;                                                   // (carriers, lags); none without a zone
    const float* lag_strengths;                                          // (lags)
    const std::int32_t* channel;                                         // (jobs)
    const Sample* symbols;                                               // (jobs, carriers, users)
    const Sample* cells;                                                 // the same, or null without QAM
    const float *aim, *goal, *level, *weight, *gain, *stiffness;         // (jobs)

    Sample* samples;      // (jobs, carriers, antennas), read unless cold_start, and written
    Sample* multipliers;  // (jobs, carriers, num_multipliers), read and written; may be null
    float* power;         // (jobs, looks, carriers)
    float *margin, *ripple, *leakage;  // (jobs)
    float *user_margins, *log_errors;  // (jobs, users); may be null
    std::int32_t* evaluations;  // (jobs)
    bool* done;                 // (jobs)
};

// Shared by the threads that work on one batch.
struct Progress {
    std::atomic<int> next_job{0};
    std::atomic<bool> cancelled{false};
    // Called now and then by the thread that is given `polls`; it may set `cancelled`.
    void (*poll)(Progress&) = nullptr;
    void* context = nullptr;
};

// A piece of a user's stream, in which to find preambles. link/phy/preamble.py is its NumPy twin.
struct Scan {
    int num_blocks, block, step, num_tones, num_carriers, window, num_kept;
    float repetition, rise, clearer, residue;
    const Sample* blocks;        // (blocks, block)
    const Sample* tones;         // (block, tones), orthonormal
    Sample* cleaned;             // (carriers), read and written
    std::complex<double>* sums;  // (2, kept), read and written
};

// Rows to transform, as in fourier.py. Each has `length` values, and zeros up to `size`.
struct Rows {
    int count, length, size;
    const Sample* const* starts;
};

// (count, symbols, carriers, antennas) time samples.
struct Frames {
    int count, num_symbols, num_carriers, num_antennas;
    const Sample* samples;
};

struct PeakBatch;

// All but module.cpp is compiled once for each instruction set.
struct Routines {
    void (*work)(const Batch&, Progress&, bool polls);
    int (*find_preambles)(const Scan&, int* peaks);
    void (*transform)(const Rows&, bool inverse, float scale, Sample* out);
    void (*filter)(const Rows&, int num_responses, const Sample* responses, Sample* out);
    void (*map_power)(const Rows&, int num_rows, const Sample* weights, float* out);
    void (*limit_peak)(const PeakBatch&, Progress&, bool polls);
    void (*peaks)(const Frames&, double* out);
};
#define SLPISAC_DECLARE(variant)                                                          \
    namespace variant {                                                                   \
    void work(const Batch&, Progress&, bool polls);                                       \
    int find_preambles(const Scan&, int* peaks);                                          \
    void transform(const Rows&, bool inverse, float scale, Sample* out);                  \
    void filter(const Rows&, int num_responses, const Sample* responses, Sample* out);    \
    void map_power(const Rows&, int num_rows, const Sample* weights, float* out);         \
    void limit_peak(const PeakBatch&, Progress&, bool polls);                             \
    void peaks(const Frames&, double* out);                                               \
    constexpr Routines kRoutines{                                                         \
        work, find_preambles, transform, filter, map_power, limit_peak, peaks};           \
    }
SLPISAC_DECLARE(baseline)
SLPISAC_DECLARE(avx2)
SLPISAC_DECLARE(avx512)
#undef SLPISAC_DECLARE

}  // namespace slpisac
