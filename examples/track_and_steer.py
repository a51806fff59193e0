#!/usr/bin/env python3
"""How much ISL a closed loop keeps on a moving target, against a fixed look angle.

Sidelobes are low only near the angle that a frame was designed for. Here a target crosses the array's view,
and the tracker's prediction sets each frame's look angle. examples/tracking_qt.grc is the same as a
flowgraph. This needs no GNU Radio.
"""

import dataclasses
import sys

import numpy as np

from gr_slpisac.arrays import to_db
from gr_slpisac.design import beam_power, design_frames, normalised_isl
from gr_slpisac.experiments.trials import draw_problem
from gr_slpisac.plots import new_figure, save_figure
from gr_slpisac.radar import Tracker, estimate_frame
from gr_slpisac.radar.tracking.tracker import follow
from gr_slpisac.scenario import DEMO
from gr_slpisac.sim import EchoSimulator, Target
from gr_slpisac.sim.noise import complex_noise
from gr_slpisac.sim.timeline import Timeline
from gr_slpisac.waveform import assemble_frames

CONFIG, BURSTS, PERIOD_S = DEMO.frame, 200, 0.01
TARGET = Target(range_m=90, velocity_mps=5, angle_deg=10, rcs_dbsm=10, angle_rate_dps=10)


def isl_on_target_db(steered: bool) -> list[float]:
    """The ISL of each burst toward where the target really is."""
    room = EchoSimulator(CONFIG, (TARGET,), dataclasses.replace(DEMO.scene, moving=True))
    tracker, rng = Tracker.for_frames(CONFIG), np.random.default_rng(0)
    look_deg, levels_db = TARGET.angle_deg, []
    for burst in range(BURSTS):
        time_s = burst * PERIOD_S
        problem = draw_problem(DEMO, seed=0, first_frame=burst).replace(target_angle_deg=look_deg)
        samples = design_frames(problem, DEMO.solver).samples
        toward_target = problem.replace(target_angle_deg=TARGET.angle_deg + TARGET.angle_rate_dps * time_s)
        levels_db.append(float(to_db(normalised_isl(beam_power(toward_target, samples[0]), CONFIG.active))))

        frames, air = assemble_frames(CONFIG, samples), Timeline(round(time_s * CONFIG.sample_rate_hz))
        for echo in room.echoes(frames, np.array([air.position])):
            air.add(*echo)
        heard = air.read_onto(
            complex_noise(rng, (CONFIG.num_rx_antennas, CONFIG.frame_length), DEMO.scene.noise_power_w)
        )
        track = follow(tracker.update(time_s, estimate_frame(CONFIG, frames[:, 0], heard).detections), None)
        if steered and track:
            look_deg = track.angle_after(PERIOD_S)
    return levels_db


def main(picture: str = "out/track_and_steer.png") -> None:
    figure = new_figure(7, 4)
    axes = figure.subplots()
    for label, steered in (("Steered by the tracker", True), ("Fixed look angle", False)):
        levels_db = isl_on_target_db(steered)
        print(f"{label}: median ISL on the target {np.median(levels_db):.1f} dB")
        axes.plot(PERIOD_S * np.arange(BURSTS), levels_db, label=label)
    axes.set(xlabel="Time (s)", ylabel="ISL toward the target (dB)", title="A target crossing at 10 degrees a second")
    axes.legend()
    save_figure(figure, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
