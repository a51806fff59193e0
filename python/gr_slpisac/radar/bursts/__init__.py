"""Judging the bursts of an interval, so that a few bad ones cannot blind the radar.

| Module | Job |
|---|---|
| `comparison` | Sets each burst beside the static echoes: its delay, its gain, and what is left |
| `novelty` | Finds what one burst has that the others lack, whoever moves in the room |
| `faults` | Tells from that how noisy each burst is, and where the radio jumped |
| `mending` | Brings a run of bursts onto another's timing, gains and static echoes |
| `judge` | Does these in turn, and gives the `counts` |

`cross` and `gram` are as in `gr_slpisac.radar.moving`.
"""
