"""Where the released modules of `link` are now."""

from gr_slpisac.aliases.rows import Homes, moved

MODULES: Homes = {
    **moved("link", "link.phy", "preamble tones sync sounding receiver modem"),
    "link.schemes": ("link.phy.mcs", "link.phy.header", "link.phy.scrambling"),
    **moved("link", "link.mac", "allocation segments plan_size slots"),
    "link.packets": ("link.mac.packets", "link.v1.packets"),
    "link.roll_call": ("link.csi.handshake",),
    **moved("link", "link.csi", "feedback prediction channel_log"),
    "link.csi": ("link.csi.reports",),
    "link.plain_station": ("link.v1.station",),
}
NAMES: dict[str, str] = {}
