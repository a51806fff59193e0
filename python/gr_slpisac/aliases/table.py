"""Where the modules and names of earlier releases are now."""


def _moved(old: str, new: str, modules: str) -> dict[str, tuple[str, ...]]:
    """The rows for modules that kept their names, and went from one package to another."""
    return {f"{old}.{module}": (f"{new}.{module}",) for module in modules.split()}


# Each old module, and the modules that hold its names. One that still exists has a row if some of its names left it,
# and then calls `reach_old_names`.
MODULES: dict[str, tuple[str, ...]] = {
    **_moved("blocks", "blocks.core", "base frame_block messages runtime supervision wiring"),
    **_moved("blocks", "blocks.transmit", "fec link_transmitter precoder precoding"),
    **_moved("blocks", "blocks.receive", "slicer user_receiver"),
    **_moved("blocks", "blocks.radar", "display display_widget echo_sink estimation range_doppler recording tracking"),
    **_moved("blocks", "blocks.sim", "channels"),
    **_moved("blocks", "flowgraphs", "loopback soak udp"),
    "blocks.sources": ("blocks.transmit.sources", "blocks.sim.fading_source"),
    **_moved("design", "design.alm", "frame_search lagrangian manifold margin_search max_margin"),
    **_moved("design", "design.alm", "native_backend numpy_backend sidelobe_search steps"),
    "design.jobs": ("design.backend",),
    "design.alm.jobs": ("design.backend",),
    "design.own_method": ("design.own_samples",),
    "design.report": ("design.advice",),
    "design.task": ("design.frame_task",),
    "design._kernel": ("kernel._kernel",),
    **_moved("link", "link.phy", "preamble tones sync sounding receiver modem"),
    **_moved("link", "link.mac", "allocation segments plan_size slots"),
    **_moved("link", "link.csi", "prediction channel_log"),
    "link.csi": ("link.csi.reports", "link.csi.messages"),
    "link.feedback": ("link.csi.feedback", "link.csi.keys"),
    "link.packets": ("link.mac.packets", "link.v1.packets"),
    "link.plain_station": ("link.v1.station",),
    "link.roll_call": ("link.csi.handshake",),
    "link.schemes": ("link.phy.mcs", "link.phy.header", "link.phy.scrambling"),
    "link.settings": ("link.versions",),
    "link.users": ("link.plan", "link.v1.target"),
    "native": ("kernel",),
    **_moved("radar", "calibration", "phase_tracking reference_fit"),
    **_moved("radar", "radar.maps", "range_doppler cfar zone micro_doppler passive"),
    **_moved("radar", "radar.estimation", "frame_aperture interval_aperture thresholds virtual_array"),
    **_moved("radar", "radar.tracking", "tracker"),
    **_moved("radar", "radar.files", "captures"),
    "radar.recordings": ("radar.files.recordings", "radar.files.recording_writer"),
    "radar.detections": ("radar.files.detection_log",),
    "radar.aperture": ("radar.estimation.aperture", "radar.estimation.virtual_array"),
    "radar.estimator": ("radar.estimation.estimator", "radar.estimation.estimate", "radar.estimation.thresholds"),
    "radar.residue": ("radar.estimation.echoes",),
    "radar.clutter": ("radar.moving.clutter", "radar.moving.alignment", "radar.moving.drift"),
    "radar.echo_space": ("radar.moving.echo_space", "radar.estimation.algebra"),
    "radar.moving": ("radar.moving.search",),
    "radio.emulated": ("radio.emulator.blocks", "radio.emulator.user_source"),
    "radio.emulated_controls": ("radio.emulator.controls",),
    "radio.emulated_device": ("devices.emulated.device",),
    **_moved("radio.emulator", "devices.emulated", "chains device"),
    "radio.flowgraphs": ("flowgraphs.base_station", "radio.probing"),
    "radio.rehearsal": ("flowgraphs.rehearsal",),
    "radio.calibrating": ("calibration.fit", "calibration.probe"),
    "radio.usrp": ("radio.configuring", "devices.usrp_setup"),
    "radio.emulator.blocks": ("radio.emulator.air",),
    "waveform.calibration": ("calibration.model", "waveform.chains"),
    "waveform": ("calibration.model",),
}
# Names that changed in those modules.
NAMES = {
    "Jobs": "SymbolJobs",
    "Outcome": "SymbolResults",
    "PlainStation": "Version1Station",
    "Rule": "OptimiserRule",
    "Solution": "FrameSolution",
    "Task": "FrameTask",
}
# Public names that left a package, and stay in its `__all__`.
MOVED_EXPORTS = {"waveform": ("Calibration",)}
