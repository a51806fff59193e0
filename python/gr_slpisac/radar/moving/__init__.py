"""Moving targets over a coherent interval, once the static clutter is gone.

Once `gr_slpisac.radar.bursts` has judged it, an interval passes through these in turn:

| Module | Job |
|---|---|
| `alignment` | Takes out each burst's common phase |
| `near_ranges` | Adds neighbouring subcarriers, if only the near ranges are wanted |
| `clutter` | Fits the static echoes |
| `spectrum` | The rest's Doppler spectrum in an `echo_space`, with `gaps` filled and the chains' `drift` removed |
| `search` | Tries the strongest of the `candidates`, refines it, and keeps it if `acceptance` and `body` find it new |
| `limbs` | Drops what is only a limb of two people in one bin |
| `multipath` | Marks reflections in walls, by fitting `path_pairs` |

Throughout, `cross` is each frame's sum of Y X^H, (frames, carriers, rx antennas, antennas), and `gram` its sum of
X X^H, (frames, carriers, antennas, antennas). A missing frame is zero in both.
"""

from gr_slpisac import aliases

aliases.reach_old_names(__name__)
