"""The exceptions that the package raises on purpose. Each message is one line that names the cause."""


class SlpIsacError(Exception):
    """Base of every error that the command line reports without a traceback."""

    def __str__(self) -> str:
        # A file's name, or another library's message, may have several lines.
        return " ".join(super().__str__().splitlines())


class InputError(SlpIsacError, ValueError):
    """A file, an argument or a setting is not usable."""


class MissingDependencyError(SlpIsacError, ImportError):
    """Something optional is not installed; the message says what to install."""


class BlockError(SlpIsacError, RuntimeError):
    """A block failed and stopped its flowgraph."""


class DesignCancelled(SlpIsacError):
    """The caller asked a design to end early."""
