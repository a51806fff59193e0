"""Channel state information (CSI): users' reports, their way back, prediction, and logs."""

from gr_slpisac import aliases

aliases.reach_old_names(__name__)
