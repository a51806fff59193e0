"""What the device behind a sink or a source can do beyond gr-uhd's methods. Only an emulated one can do much."""

from typing import Any, Protocol

from gr_slpisac.calibration import Calibration


class Radio(Protocol):
    """The one place where other code learns whether its radio is a physical one.

    Attributes:
        clock_waits: Whether device time waits for a busy host, so that the host's clock says nothing of it.
        plays_users: Whether the users' reports are prepared ones, with nothing decoded.
        carries_reflector: Whether `stage_reference` acts, so that nobody needs to be asked.
    """

    clock_waits: bool
    plays_users: bool
    carries_reflector: bool

    def stage_reference(self, is_there: bool | None, angle_deg: float | None = None) -> bool:
        """Put a calibration's reflector in place, take it away, or with None leave the room as usual.

        `angle_deg` moves it from its usual place. Returns whether it belongs to the room, and so stays.
        """

    def fits(self, calibration: Calibration) -> bool:
        """False if the calibration is known not to be this radio's."""

    def expect_burst(self, time_samples: int | None) -> None:
        """A burst for this time or later is being made; None says that none is. A clock that waits, waits for it."""


class PhysicalRadio:
    """A USRP keeps its own time, moves nothing, and does not know its chains."""

    clock_waits = False
    plays_users = False
    carries_reflector = False

    def stage_reference(self, is_there: bool | None, angle_deg: float | None = None) -> bool:
        return False

    def fits(self, calibration: Calibration) -> bool:
        return True

    def expect_burst(self, time_samples: int | None) -> None:
        pass


class StandIn:
    """The base of blocks that take the place of gr-uhd's."""

    radio: Radio


def radio_behind(block: Any) -> Radio:
    """The device of gr-uhd's sink or source, or of a stand-in for one."""
    return block.radio if isinstance(block, StandIn) else PhysicalRadio()
