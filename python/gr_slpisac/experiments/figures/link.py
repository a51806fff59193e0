"""The symbol error rate of the whole link, beside that with a known channel and perfect sync."""

import numpy as np
from matplotlib.figure import Figure

from gr_slpisac.design import Problem, design_frames
from gr_slpisac.experiments.figures.common import column, draw_curve, where
from gr_slpisac.experiments.runner import Runner
from gr_slpisac.experiments.statistics import bootstrap, columns, crossing
from gr_slpisac.experiments.sweeping import Row
from gr_slpisac.experiments.trials import draw_problem, symbol_error_rate, trial_seed
from gr_slpisac.link import Receiver, UserTable
from gr_slpisac.link.error_count import SymbolErrorCounter
from gr_slpisac.plots import new_figure
from gr_slpisac.scenario import IMPAIRED_LINK, Scenario
from gr_slpisac.sim import Downlink, TransmitChains
from gr_slpisac.sim.noise import generator
from gr_slpisac.waveform import assemble_frames
from gr_slpisac.waveform.delay import DELAY_MARGIN

_SETTLING_FRAMES, _FEEDBACK_DELAY_FRAMES = 10, 4
_CURVES = {"perfect": "Known channel, perfect sync", "link": "Sounded and fed back, every impairment"}
_LEVELS = (1e-2, 1e-3, 1e-4)


def _link_error_rate(scenario: Scenario, sent: Problem, seed: int) -> float:
    config, impairments = scenario.frame, scenario.impairments
    chains = TransmitChains(
        impairments.chains(config.num_antennas, seed, "tx"),
        config.dac_amplitude,
        impairments.saturation_db,
        impairments.bits,
    )
    downlink = Downlink(config, scenario.fading, impairments, scenario.goal.noise_power_w, seed)
    receivers = [Receiver(config, user) for user in range(config.num_users)]
    users, counter = UserTable(config, stale_frames=100), SymbolErrorCounter(config)
    in_flight: list[list] = [[] for _ in range(_FEEDBACK_DELAY_FRAMES)]
    for frame, symbols in enumerate(sent.frames):
        users.update(in_flight.pop(0), frame)
        problem = sent.replace(channel=users.channel(), symbols=symbols, served=users.served, noise_power_w=1.0)
        samples = design_frames(problem, scenario.solver).samples / config.radiated_scale
        counter.sent(frame, symbols[:, config.active], users.served & (frame >= _SETTLING_FRAMES))
        start = frame * config.frame_length
        downlink.send(
            start - DELAY_MARGIN, chains.radiate(assemble_frames(config, samples)[:, 0]) * config.radiated_scale
        )
        in_flight.append([])
        for user, receiver in enumerate(receivers):
            for received in receiver.push(downlink.read(user, start + config.frame_length)):
                counter.received(user, received)
                in_flight[-1].append(received.report)
    return counter.symbol_error_rate


def link_trial(snr_db: float, frames: int, seed: int) -> Row:
    # The noise rises as the target falls, so that the signal stays the same and only the SNR changes.
    goal = IMPAIRED_LINK.goal
    noise_power_w = float(np.mean(goal.noise_power_w) * 10 ** ((np.mean(goal.snr_target_db) - snr_db) / 10))
    scenario = IMPAIRED_LINK.changed({"goal.snr_target_db": snr_db, "goal.noise_power_w": noise_power_w})
    problem = draw_problem(scenario, seed, _SETTLING_FRAMES + frames)
    known = problem.select(slice(_SETTLING_FRAMES, None))
    designs = design_frames(known, scenario.solver)
    return {
        "perfect": symbol_error_rate(known, designs.samples, generator(seed, "user noise"), repeats=3),
        "link": _link_error_rate(scenario, problem, seed),
        "met": all(report.constraints_met for report in designs.reports),
    }


def measure(runner: Runner, quick: bool, seed: int) -> list[Row]:
    snrs_db, draws, frames = list(range(2, 15, 4 if quick else 2)), 2 if quick else 10, 15 if quick else 60
    work = [
        {"snr_db": snr_db, "frames": frames, "seed": trial_seed(seed, draw)}
        for snr_db in snrs_db
        for draw in range(draws)
    ]
    results, rows = runner.map(link_trial, work, "link"), []
    for index, snr_db in enumerate(snrs_db):
        own = results[index * draws : (index + 1) * draws]
        counts = {"draws": draws, "infeasible": sum(not each["met"] for each in own)}
        rows += [
            {
                "curve": curve,
                "snr_target_db": snr_db,
                **columns("symbol_error_rate", bootstrap(column(own, curve))),
                **counts,
            }
            for curve in _CURVES
        ]
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6.5, 4.4)
    axes = figure.subplots()
    for (curve, label), marker in zip(_CURVES.items(), "os", strict=True):
        draw_curve(
            axes,
            [row for row in where(rows, curve=curve) if row["symbol_error_rate"] > 0],
            "snr_target_db",
            "symbol_error_rate",
            label=label,
            marker=marker,
        )
    title = f"{rows[0]['draws']} channel draws, of which {max(column(rows, 'infeasible'))} infeasible"
    axes.set(yscale="log", xlabel="SNR target (dB)", ylabel="Symbol error rate", title=title)
    axes.legend()
    return figure


def loss_db(rows: list[Row], level: float) -> float:
    """How much more SNR the link needs for this error rate."""
    curves = (where(rows, curve=curve) for curve in _CURVES)
    perfect, link = (crossing(column(own, "snr_target_db"), column(own, "symbol_error_rate"), level) for own in curves)
    return link - perfect


def findings(rows: list[Row]) -> list[str]:
    losses = {level: loss_db(rows, level) for level in _LEVELS}
    return [
        f"the link needs {loss:+.2f} dB for an error rate of {level:g}"
        for level, loss in losses.items()
        if not np.isnan(loss)
    ]
