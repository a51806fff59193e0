"""Where the released modules of the other packages are now."""

from gr_slpisac.aliases.rows import Homes, moved

MODULES: Homes = {
    **moved("blocks", "blocks.core", "base frame_block messages runtime supervision wiring"),
    **moved("blocks", "blocks.transmit", "fec link_transmitter precoder precoding"),
    **moved("blocks", "blocks.receive", "slicer user_receiver"),
    **moved("blocks", "blocks.radar", "display display_widget echo_sink estimation range_doppler recording tracking"),
    **moved("blocks", "blocks.sim", "channels"),
    **moved("blocks", "flowgraphs", "loopback soak udp"),
    **moved("design", "design.alm", "frame_search lagrangian manifold margin_search max_margin"),
    **moved("design", "design.alm", "native_backend numpy_backend sidelobe_search steps"),
    "blocks.sources": ("blocks.transmit.sources", "blocks.sim.fading_source"),
    "design.jobs": ("design.backend",),
    "design.alm.jobs": ("design.backend",),
    "design.own_method": ("design.own_samples",),
    "design.report": ("design.advice",),
    "design.task": ("design.frame_task",),
    "radio.emulated": ("radio.emulator.blocks", "radio.emulator.user_source"),
    "radio.emulated_controls": ("radio.emulator.controls",),
    "radio.emulated_device": ("radio.emulator.device",),
    "radio.flowgraphs": ("flowgraphs.base_station", "radio.probing"),
    "radio.rehearsal": ("flowgraphs.rehearsal",),
    "native": ("kernel",),
    "design._kernel": ("kernel._kernel",),
    "radio.calibrating": ("calibration.fit", "calibration.probe"),
    "waveform.calibration": ("calibration.model", "waveform.chains"),
    **moved("radar", "calibration", "phase_tracking reference_fit"),
    **moved("radar", "radar.maps", "range_doppler cfar zone micro_doppler passive"),
}
NAMES = {
    "Jobs": "SymbolJobs",
    "Outcome": "SymbolResults",
    "Rule": "OptimiserRule",
    "Solution": "FrameSolution",
    "Task": "FrameTask",
}
