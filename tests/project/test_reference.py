"""Every public class and function documents each of its arguments."""

import importlib
import inspect
import re

import pytest

from support import PACKAGES


def entries(docstring):
    """The names that have an entry of their own under `Args:` or `Attributes:`."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return set(re.findall(r"^ {4}\*{0,2}(\w+): \S", "".join(sections), re.MULTILINE))


def lacking(public):
    docstring = inspect.cleandoc(public.__doc__ or "")
    # A dataclass without a docstring is given its signature as one.
    if not docstring or docstring.startswith(f"{public.__name__}("):
        return ["a docstring"]
    is_class = inspect.isclass(public)
    if is_class and public.__init__ is object.__init__:
        return []
    names = list(inspect.signature(public.__init__ if is_class else public).parameters)[is_class:]
    return [name for name in names if name not in entries(docstring)]


@pytest.mark.parametrize("name", PACKAGES)
def test_every_public_argument_is_documented(name):
    package = importlib.import_module(f"gr_slpisac.{name}")
    public = {each: getattr(package, each) for each in package.__all__}
    assert {each: missing for each, value in public.items() if callable(value) and (missing := lacking(value))} == {}
