// From the records of design/backend.py to a batch, with every array checked.
#pragma once

#include "attributes.hpp"
#include "batch.hpp"

namespace slpisac {

inline OptimiserRule read_rule(const py::handle& given) {
    OptimiserRule rule{};
#define SLPISAC_READ(name) rule.name = given.attr(#name).cast<decltype(rule.name)>()
    SLPISAC_READ(heavy_ball);
    SLPISAC_READ(beam_multipliers);
    SLPISAC_READ(soft_margins);
    SLPISAC_READ(is_strict);
    SLPISAC_READ(max_evaluations);
    SLPISAC_READ(update_period);
    SLPISAC_READ(calm_ripple);
    SLPISAC_READ(adapting_evaluations);
    SLPISAC_READ(least_evaluations);
    SLPISAC_READ(pad);
    SLPISAC_READ(tolerance);
    SLPISAC_READ(level_floor);
    SLPISAC_READ(leakage_limit);
    SLPISAC_READ(leakage_aim);
    SLPISAC_READ(multiplier_cap);
    SLPISAC_READ(step);
    SLPISAC_READ(momentum);
    SLPISAC_READ(dual_rate);
    SLPISAC_READ(beam_rate);
    SLPISAC_READ(regularisation);
    SLPISAC_READ(knee_rate);
    SLPISAC_READ(knee_width);
    SLPISAC_READ(fade);
    SLPISAC_READ(seconds);
#undef SLPISAC_READ
    return rule;
}

inline Batch read_batch(const py::handle& constraints, const py::handle& jobs, const py::handle& outcome) {
    const auto rows = constraints.attr("rows").cast<py::array>();
    const py::ssize_t looks = constraints.attr("num_looks").cast<int>(), lags = py::len(constraints.attr("lag_strengths")),
                      channels = rows.shape(0), carriers = rows.shape(1), antennas = rows.shape(3),
                      users = constraints.attr("required").cast<py::array>().shape(2), beams = rows.shape(2) - users,
                      count = py::len(jobs.attr("channel")), duals = constraints.attr("num_multipliers").cast<int>();
    if (carriers < 1 || users < 1 || users > kMaxUsers || antennas < 1 || antennas > kMaxAntennas || looks < 1 ||
        beams < looks || beams > kMaxBeams || (lags ? beams % looks : beams - looks) || lags > carriers || duals < users + beams)
        throw py::value_error("the sizes are outside the kernel's limits");
    Batch batch{};
    batch.num_jobs = count;
    batch.num_carriers = carriers;
    batch.num_users = users;
    batch.num_antennas = antennas;
    batch.num_multipliers = duals;
    batch.num_beams = beams;
    batch.num_looks = looks;
    batch.num_lags = lags;
    batch.cold_start = jobs.attr("samples").is_none();
    batch.rows = data<Sample>(constraints, "rows", {channels, carriers, users + beams, antennas});
    batch.required = data<float>(constraints, "required", {channels, carriers, users});
    batch.sine = data<float>(constraints, "sine", {channels, users});
    batch.cosine = data<float>(constraints, "cosine", {channels, users});
    batch.outer_cell = data<float>(constraints, "outer_cell", {channels, users});
    batch.least_gain = data<float>(constraints, "least_gain", {channels, users});
    batch.noise_ratio = data<float>(constraints, "noise_ratio", {channels, users});
    batch.lags = data<float>(constraints, "lags", {carriers, lags});
    batch.lag_strengths = data<float>(constraints, "lag_strengths", {lags});
    batch.active = data<bool>(constraints, "active", {carriers});
    batch.channel = data<std::int32_t>(jobs, "channel", {count});
    batch.symbols = data<Sample>(jobs, "symbols", {count, carriers, users});
    if (!jobs.attr("cells").is_none()) batch.cells = data<Sample>(jobs, "cells", {count, carriers, users});
    batch.gain = data<float>(jobs, "gain", {count});
    batch.stiffness = data<float>(jobs, "stiffness", {count});
    batch.aim = data<float>(jobs, "aim", {count});
    batch.goal = data<float>(jobs, "goal", {count});
    batch.level = data<float>(jobs, "level", {count});
    batch.weight = data<float>(jobs, "weight", {count});
    batch.samples = data<Sample>(outcome, "samples", {count, carriers, antennas});
    if (!outcome.attr("multipliers").is_none())
        batch.multipliers = data<Sample>(outcome, "multipliers", {count, carriers, duals});
    batch.power = data<float>(outcome, "power", {count, looks, carriers});
    batch.ripple = data<float>(outcome, "ripple", {count});
    if (!outcome.attr("log_errors").is_none()) {
        batch.user_margins = data<float>(outcome, "user_margins", {count, users});
        batch.log_errors = data<float>(outcome, "log_errors", {count, users});
    }
    batch.margin = data<float>(outcome, "margin", {count});
    batch.leakage = data<float>(outcome, "leakage", {count});
    batch.evaluations = data<std::int32_t>(outcome, "evaluations", {count});
    batch.done = data<bool>(outcome, "done", {count});
    for (int job = 0; job < count; ++job)
        if (batch.channel[job] < 0 || batch.channel[job] >= channels) throw py::value_error("a job names no channel");
    for (int n = 0; n < carriers; ++n)
        if (!batch.active[n] && duals < antennas + beams) throw py::value_error("unused subcarriers need more multipliers");
    return batch;
}

}  // namespace slpisac
