"""Where the released modules of `link` are now."""

from gr_slpisac.aliases.rows import Homes, moved

MODULES: Homes = {
    **moved("link", "link.phy", "preamble tones sync sounding receiver modem"),
    **moved("link", "link.mac", "allocation segments plan_size slots"),
    **moved("link", "link.csi", "prediction channel_log"),
    "link.csi": ("link.csi.reports", "link.csi.messages"),
    "link.feedback": ("link.csi.feedback", "link.csi.keys"),
    "link.packets": ("link.mac.packets", "link.v1.packets"),
    "link.plain_station": ("link.v1.station",),
    "link.roll_call": ("link.csi.handshake",),
    "link.schemes": ("link.phy.mcs", "link.phy.header", "link.phy.scrambling"),
    "link.settings": ("link.versions",),
    "link.users": ("link.plan", "link.v1.target"),
}
NAMES = {"PlainStation": "Version1Station"}
