"""What an experiment asks of a radio."""

from abc import ABC, abstractmethod

from gr_slpisac.testbed.trains import Heard, Sent


class TrainRadio(ABC):
    """It sends a train of bursts, and returns what its receive channels heard.

    Attributes:
        name: For the report.
        is_timed: Whether each capture starts with its burst, so that the loop delay is the same in every train.
        needs_somebody: Whether somebody must be asked to move the reflector before a train goes out.
    """

    name: str
    is_timed = False
    needs_somebody = True

    @abstractmethod
    def exchange(self, sent: Sent) -> Heard: ...

    def stage_reference(self, is_there: bool | None) -> bool:
        """Put a calibration's reflector in place, take it away, or with None leave the room as usual.

        Returns whether it belongs to the room, and so stays.
        """
        return False

    def captured_at(self, step: str) -> float | None:
        """When somebody last saved a capture of this step, in seconds since 1970; None if nobody has."""
        return None

    def versions(self) -> dict[str, str]:
        """Of the software behind it, by name."""
        return {}
