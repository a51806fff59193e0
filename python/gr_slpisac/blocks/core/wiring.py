"""Connecting blocks that have many ports."""

from collections.abc import Iterable
from typing import Any


def ports(block: Any, count: int, first: int = 0) -> list[tuple[Any, int]]:
    return [(block, port) for port in range(first, first + count)]


def feed(flowgraph: Any, sources: Iterable[tuple[Any, int]], block: Any) -> None:
    """Connect these outputs, in order, to the block's inputs."""
    for port, source in enumerate(sources):
        flowgraph.connect(source, (block, port))
