"""Where the released modules of `radar` are now."""

from gr_slpisac.aliases.rows import Homes, moved

MODULES: Homes = {
    **moved("radar", "radar.estimation", "aperture frame_aperture interval_aperture estimator residue thresholds"),
    **moved("radar", "radar.estimation", "virtual_array"),
    **moved("radar", "radar.moving", "clutter echo_space"),
    **moved("radar", "radar.tracking", "tracker"),
    **moved("radar", "radar.files", "captures recordings"),
    "radar.moving": ("radar.moving.search",),
}
NAMES: dict[str, str] = {}
