"""Moving targets over a coherent interval, once the static clutter is gone."""

from gr_slpisac import aliases

aliases.reach_old_names(__name__)
