"""Flowgraphs for GNU Radio Companion (GRC), written from scenarios."""

from gr_slpisac.companion.writing import KINDS, RADIOS, flowgraph_text

__all__ = ["KINDS", "RADIOS", "flowgraph_text"]
