"""Stand-ins for gr-uhd's sink and source, as strict as the real ones."""

from gr_slpisac import aliases, checks
from gr_slpisac.devices.emulated.device import EmulatedDevice
from gr_slpisac.radio.emulator.real_time import RealTimeDevice
from gr_slpisac.radio.emulator.sink import EmulatedSink
from gr_slpisac.radio.emulator.source import EmulatedSource, RealTimeSource
from gr_slpisac.scenario import Scenario


class EmulatedRadio:
    """The `sink` and `source` of one emulated device, which stand in for gr-uhd's.

    - `sink` has a stream input for each transmit antenna, which takes tagged, timed bursts, and the message output
      `async_msgs`.
    - `source` has a stream output for each receive antenna and then for each of `user_channels`, the message input
      `command`, and from GNU Radio 3.10.5.1 on the message output `async_msgs`.

    Args:
        scenario: The frames, the radio with its flaws, and its surroundings.
        power_up: How often it was switched on before: a named model's phases differ from one time to the next.
    """

    def __init__(self, scenario: Scenario, *, power_up: int = 0) -> None:
        is_real_time = scenario.radio.emulated_real_time
        device_type = RealTimeDevice if is_real_time else EmulatedDevice
        source_type = RealTimeSource if is_real_time else EmulatedSource
        self.device = device_type(scenario, checks.whole("power_up", power_up))
        self.sink = EmulatedSink(self.device)
        self.source = source_type(self.device)


aliases.reach_old_names(__name__)
