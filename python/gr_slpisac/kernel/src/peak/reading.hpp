// From the records of design/peak/jobs.py to a batch, with every array checked.
#pragma once

#include <algorithm>

#include "attributes.hpp"
#include "peak/batch.hpp"

namespace slpisac {

inline PeakRule read_peak_rule(const py::handle& given) {
    PeakRule rule{};
#define SLPISAC_READ(name) rule.name = given.attr(#name).cast<decltype(rule.name)>()
    SLPISAC_READ(peak_limit);
    SLPISAC_READ(clip_level);
    SLPISAC_READ(promised_beam);
    SLPISAC_READ(lowest_beam);
    SLPISAC_READ(highest_beam);
    SLPISAC_READ(beam_headroom);
    SLPISAC_READ(beam_rate);
    SLPISAC_READ(relaxation);
    SLPISAC_READ(thrift);
    SLPISAC_READ(least_slope);
    SLPISAC_READ(first_power);
    SLPISAC_READ(yielding);
    SLPISAC_READ(least_yield);
    SLPISAC_READ(least_gain_share);
    SLPISAC_READ(zone_inertia);
    SLPISAC_READ(zone_rate);
    SLPISAC_READ(zone_pull);
    SLPISAC_READ(phase_damping);
    SLPISAC_READ(zone_tolerance);
    SLPISAC_READ(opening_sweeps);
    SLPISAC_READ(patience);
    SLPISAC_READ(held_gain_share);
    SLPISAC_READ(softening_period);
    SLPISAC_READ(max_iterations);
    SLPISAC_READ(zone_iterations);
    SLPISAC_READ(zone_period);
    SLPISAC_READ(seconds);
#undef SLPISAC_READ
    if (rule.opening_sweeps < 1 || rule.zone_period < 1 || rule.softening_period < 1)
        throw py::value_error("the rule needs a sweep and a period");
    return rule;
}

inline void read_zone(const py::handle& zone, PeakBatch& batch) {
    const py::ssize_t tones = batch.num_tones;
    const py::ssize_t lags = zone.attr("lags").cast<py::array>().shape(1);
    const py::ssize_t aside = zone.attr("aside").cast<py::array>().shape(1);
    batch.num_lags = lags;
    batch.num_aside = aside;
    batch.lags = data<float>(zone, "lags", {tones, lags});
    batch.aside = data<Sample>(zone, "aside", {tones, aside, batch.num_antennas});
    batch.free = data<Sample>(zone, "free", {batch.num_channels, tones, batch.num_antennas, aside});
    batch.inverse_gram = data<Sample>(zone, "inverse_gram", {batch.num_channels, lags * aside, lags * aside});
    batch.overlaps = data<Sample>(zone, "overlaps", {batch.num_looks, batch.num_looks});
}

inline PeakBatch read_peak_batch(const py::handle& jobs, const py::handle& results) {
    const auto rows = jobs.attr("rows").cast<py::array>();
    const auto points = jobs.attr("symbols").cast<py::array>();
    const py::ssize_t channels = rows.shape(0), tones = rows.shape(1), antennas = rows.shape(3);
    const py::ssize_t frames = points.shape(0), symbols = points.shape(1), carriers = points.shape(2), users = points.shape(3);
    const py::ssize_t looks = rows.shape(2) - users;
    if (!rows.size() || !points.size() || points.size() > INT32_MAX || antennas > kMaxAntennas || users > kMaxUsers || looks < 1 ||
        (channels != 1 && channels != frames))
        throw py::value_error("the sizes are outside the kernel's limits");
    PeakBatch batch{};
    batch.num_frames = frames;
    batch.num_channels = channels;
    batch.num_symbols = symbols;
    batch.num_carriers = carriers;
    batch.num_tones = tones;
    batch.num_antennas = antennas;
    batch.num_users = users;
    batch.num_looks = looks;
    batch.rows = data<std::complex<double>>(jobs, "rows", {channels, tones, users + looks, antennas});
    batch.active = data<bool>(jobs, "active", {carriers});
    if (std::count(batch.active, batch.active + carriers, true) != tones) throw py::value_error("each active subcarrier needs its rows");
    batch.symbols = data<Sample>(jobs, "symbols", {frames, symbols, carriers, users});
    if (!jobs.attr("scatter").is_none()) batch.scatter = data<Sample>(jobs, "scatter", {frames, symbols, tones, antennas});

    const py::object own = jobs.attr("users");
    batch.amplitudes = data<double>(own, "amplitudes", {channels, tones, users});
    batch.noise = data<double>(own, "noise", {channels, tones, users});
    batch.loading = data<double>(own, "loading", {channels, tones, users});
    batch.error_shares = data<double>(own, "error_shares", {channels, users});
    batch.sine = data<double>(own, "sine", {channels, users});
    batch.cosine = data<double>(own, "cosine", {channels, users});
    batch.outer_cell = data<double>(own, "outer_cell", {channels, users});
    batch.unit_distance = data<double>(own, "unit_distance", {channels, users});

    const py::object beams = jobs.attr("beams");
    batch.beam_precoder = data<std::complex<double>>(beams, "precoder", {tones, antennas, looks});
    batch.chirp = data<std::complex<double>>(beams, "chirp", {tones, looks});
    batch.look_loading = beams.attr("loading").cast<double>();
    if (!jobs.attr("zone").is_none()) read_zone(jobs.attr("zone"), batch);

    batch.samples = data<Sample>(results, "samples", {frames, symbols, carriers, antennas});
    batch.iterations = data<std::int32_t>(results, "iterations", {frames});
    batch.is_cut_short = data<bool>(results, "is_cut_short", {frames});

    const py::object measured = results.attr("measured");
    batch.peak = data<double>(measured, "peak", {frames});
    batch.power = data<float>(measured, "power", {frames, looks, symbols, carriers});
    batch.margins = data<double>(measured, "margins", {frames, users});
    batch.gains = data<double>(measured, "gains", {frames, users});
    batch.log_error_rates = data<double>(measured, "log_error_rates", {frames, users});
    return batch;
}

}  // namespace slpisac
