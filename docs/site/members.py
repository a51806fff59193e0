"""Chooses what gets a heading of its own in the API reference."""

from typing import Any

import griffe


class ShowUndocumented(griffe.Extension):
    """Only what has a docstring is shown, so this gives an empty one to all else that should be.

    That leaves out special methods, and a class's plain attributes, which its signature and docstring cover.
    """

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        is_field = obj.is_attribute and obj.parent.is_class and "property" not in obj.labels
        if not (obj.docstring or obj.is_special or is_field):
            obj.docstring = griffe.Docstring("", parent=obj)
