"""The peak-limited design: exactly flat beams and empty guard bands, under a limit on the interpolated peak.

It is this project's extension, and not the paper's. docs/peak.md has the method.
"""

from gr_slpisac.design.peak.frames import solve

__all__ = ["solve"]
