"""Where the released modules of `radar` are now."""

from gr_slpisac.aliases.rows import Homes, moved

MODULES: Homes = {
    **moved("radar", "radar.estimation", "frame_aperture interval_aperture thresholds virtual_array"),
    **moved("radar", "radar.tracking", "tracker"),
    **moved("radar", "radar.files", "captures"),
    "radar.recordings": ("radar.files.recordings", "radar.files.recording_writer"),
    "radar.detections": ("radar.files.detection_log",),
    "radar.aperture": ("radar.estimation.aperture", "radar.estimation.virtual_array"),
    "radar.estimator": ("radar.estimation.estimator", "radar.estimation.estimate", "radar.estimation.thresholds"),
    "radar.residue": ("radar.estimation.echoes",),
    "radar.clutter": ("radar.moving.clutter", "radar.moving.alignment", "radar.moving.drift"),
    "radar.echo_space": ("radar.moving.echo_space", "radar.estimation.algebra"),
    "radar.moving": ("radar.moving.search",),
}
NAMES: dict[str, str] = {}
