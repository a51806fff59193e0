"""The scenarios, flowgraphs and block files that come with the package."""

from pathlib import Path

from gr_slpisac.errors import MissingDependencyError


def shipped_folder(name: str) -> Path:
    """The folder "grc", "examples" or "apps"."""
    package = Path(__file__).parent
    # An installed package carries them; an editable one leaves them in the checkout.
    for folder in (package / "share" / name, package.parents[1] / name):
        if folder.is_dir():
            return folder
    raise MissingDependencyError(f"this installation has no {name} folder; install gr-slpisac again")


def shipped_scenarios() -> dict[str, Path]:
    """By name, which is the file's without its suffix."""
    return {path.stem: path for path in sorted(shipped_folder("examples").glob("scenarios/*.toml"))}


def shipped_flowgraphs() -> dict[str, Path]:
    """By name, which is the file's without its suffix."""
    return {path.stem: path for name in ("examples", "apps") for path in sorted(shipped_folder(name).glob("*.grc"))}
