"""Where the names are now that have left the released modules of `radio`."""

from gr_slpisac.aliases.rows import Homes

MODULES: Homes = {
    "radio.usrp": ("radio.configuring",),
    "radio.emulator.blocks": ("radio.emulator.air",),
}
