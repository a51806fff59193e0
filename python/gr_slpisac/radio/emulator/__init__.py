"""The emulated radio's stand-ins for gr-uhd's blocks. The device behind them is in `devices.emulated`."""

from gr_slpisac import aliases

aliases.reach_old_names(__name__)
