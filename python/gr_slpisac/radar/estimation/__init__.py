"""Each target's range, velocity and angle, by successive cancellation.

Read `grid` first, for the axes and units, then `aperture` and `cancellation`. The search for movers in `radar.moving`
shares the grid, the `thresholds`, the `residue` model and the `refinement`.

A constant that is called *tuned*, here or there, follows from no formula. `./run benchmark rooms` judges a change.
"""
