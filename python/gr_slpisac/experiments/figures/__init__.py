"""The figures that `slpisac reproduce` draws.

Each module has `measure(runner, quick, seed)`, which returns the rows of a table, `draw(rows)`, which
returns a picture of them, and `findings(rows)`, which puts their message into numbers.
"""

PAPER_FIGURES = ("ambiguity", "isl", "roc", "rmse", "runtime", "tradeoff")
OTHER_FIGURES = ("objectives", "zone", "amplifier", "link", "crb")
