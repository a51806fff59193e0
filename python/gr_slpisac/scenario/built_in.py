"""The scenarios that commands run without a file. examples/scenarios has each as a file too."""

from gr_slpisac.design import DesignGoal, SolverOptions
from gr_slpisac.link import LinkSettings
from gr_slpisac.radar import RadarSettings
from gr_slpisac.scenario.scenario import Scenario
from gr_slpisac.sim import Fading, Impairments, Scene, Target
from gr_slpisac.waveform import FrameConfig

# The paper's array and frame at 120 kHz subcarrier spacing. As in the paper, the targets sit on the grid.
DEMO = Scenario(
    frame=FrameConfig(sample_rate_hz=3.84e6),
    goal=DesignGoal(snr_target_db=13.0),
    fading=Fading(distances_m=(25.0, 28.0, 31.0, 34.0)),
    scene=Scene(noise_power_w=3e-14, antenna_gain_db=10.0, moving=False),
    targets=(Target(78.07, 0.0, 10.0, 20.0), Target(195.18, -37.47, 10.0, 3.0)),
)

IMPAIRED_LINK = Scenario(
    frames=300,
    seed=1,
    frame=FrameConfig(
        layout="link", num_carriers=64, cp_length=16, guard_carriers=(6, 5), dc_null=True, sample_rate_hz=7.68e6
    ),
    goal=DesignGoal(snr_target_db=15.0),
    solver=SolverOptions(isl_db=-40.0, leakage_db=-35.0),
    fading=Fading(distances_m=(16.0, 18.0, 20.0, 22.0), hold_frames=0, doppler_hz=0.5),
    impairments=Impairments(
        frequency_offset_carriers=(0.4, -0.4, 0.25, -0.1),
        clock_offset_ppm=(20.0, -20.0, 20.0, -20.0),
        delay_samples=500.0,
        phase_noise_hz=1.0,
        dc_offset_db=10.0,
        antenna_gain_db=1.0,
        antenna_phase_deg=180.0,
        antenna_delay_samples=0.3,
        saturation_db=6.0,
        bits=16,
    ),
    link=LinkSettings(test_packet_bytes=100),
    scene=Scene(noise_power_w=6e-14, antenna_gain_db=10.0, moving=False),
    targets=(Target(58.55, 0.0, 10.0, 20.0), Target(195.18, -112.42, 10.0, 12.0)),
    radar=RadarSettings(window="hann"),
)

# A yard: walls and vehicles at several angles, none on the grid, and a drone far weaker than any. It is the last.
CLUTTERED = Scenario(
    frames=10,
    frame=FrameConfig(num_carriers=128, num_symbols=128, cp_length=32, sample_rate_hz=15.36e6, tx_power_w=40.0),
    goal=DesignGoal(snr_target_db=13.0, illumination_w=32.0, zone_m=60.0),
    solver=SolverOptions(isl_db=-60.0, zone_db=-80.0),
    fading=Fading(distances_m=(25.0, 28.0, 31.0, 34.0)),
    scene=Scene(noise_power_w=3e-14, antenna_gain_db=10.0, antenna_error_db=1.0, antenna_error_deg=15.0),
    targets=(
        Target(11.2, 0.0, -21.0, 20.0, name="van"),
        Target(33.4, 0.0, 3.0, 30.0, name="wall"),
        Target(57.7, 0.0, 22.0, 44.0, name="building"),
        Target(46.1, -16.2, 14.0, 26.0, name="lorry"),
        Target(42.6, 25.3, 8.5, -12.0, name="drone"),
    ),
    radar=RadarSettings(window="hann"),
)
