"""What lies between the antennas and the users or the radar."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import WORK_CALLED_PRODUCE, keeps_old_value
from gr_slpisac.blocks.core.frame_block import FrameBlock, Port, frame_config
from gr_slpisac.blocks.core.messages import LAST_FRAME
from gr_slpisac.errors import InputError
from gr_slpisac.sim import Downlink, EchoSimulator, Fading, Impairments, MultipathFilter, Scene, Target, TransmitChains
from gr_slpisac.waveform import FrameConfig
from gr_slpisac.waveform.delay import DELAY_MARGIN

TargetList = Sequence[Target | Sequence[float]]


def as_targets(targets: TargetList) -> tuple[Target, ...]:
    """Targets from themselves, or from (range_m, velocity_mps, angle_deg, rcs_dbsm) as typed in GRC."""
    try:
        return tuple(target if isinstance(target, Target) else Target(*target) for target in targets)
    except TypeError as error:
        raise InputError(
            f"targets must be a list of (range_m, velocity_mps, angle_deg, rcs_dbsm), not {targets!r}"
        ) from error


class MultiUserChannel(FrameBlock):
    """Multipath and AWGN for perfectly synchronised users.

    - Stream inputs: each antenna's stream, then the channel from a Fading Source: a (carriers, users, antennas) vector
      for each frame.
    - Stream outputs: what each user receives, in square-root watts.

    Args:
        config: The frame configuration. None is the paper's.
        noise_power_w: The noise power at a user, in watts: one for all users, or (users,).
        seed: Seeds the noise.
    """

    def __init__(
        self, config: FrameConfig | None = None, noise_power_w: float | Sequence[float] = 1e-10, seed: int = 0
    ) -> None:
        config = frame_config(config)
        stream = Port(config.frame_length)
        inputs = [stream] * config.num_antennas + [Port(1, math.prod(config.channel_shape))]
        super().__init__("Multi-User Channel", inputs, [stream] * config.num_users)
        self._config, self._noise_power_w, self._seed = config, noise_power_w, seed
        self.on_reset()

    def on_reset(self) -> None:
        self._filter = MultipathFilter(self._config, self._noise_power_w, self._seed)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        responses = inputs[-1].reshape(count, *self._config.channel_shape) * np.float32(self._config.radiated_scale)
        return list(self._filter.receive(responses, np.stack(inputs[:-1])))


class RadarScene(FrameBlock):
    """Simulates echoes by the radar equation, in the time domain.

    - Stream inputs: each transmit antenna's stream.
    - Stream outputs: each receive antenna's echo, in square-root watts.

    Args:
        config: The frame configuration. None is the paper's.
        targets: Each is a `Target`, or (range_m, velocity_mps, angle_deg, rcs_dbsm), which `angle_rate_dps`, `walk_m`
            and `across_mps` may follow. Positive velocity recedes.
        scene: The radar's noise, leakage, clutter, walls and antenna errors. None is the defaults.
        seed: Seeds the noise and the scene's random draws.
    """

    def __init__(
        self, config: FrameConfig | None = None, targets: TargetList = (), scene: Scene | None = None, seed: int = 0
    ) -> None:
        config = frame_config(config)
        stream = Port(config.frame_length)
        super().__init__("Radar Scene", [stream] * config.num_antennas, [stream] * config.num_rx_antennas)
        self._simulator = EchoSimulator(config, as_targets(targets), scene or Scene(), seed)
        self._seed = seed

    def on_reset(self) -> None:
        old = self._simulator
        self._simulator = EchoSimulator(old.config, old.targets, old.scene, self._seed)

    @keeps_old_value
    def set_targets(self, targets: TargetList) -> None:
        """Replace the targets. A bad value warns, and the old one holds.

        Args:
            targets: Each is a `Target`, or (range_m, velocity_mps, angle_deg, rcs_dbsm), as in the constructor.
        """
        self._simulator.targets = as_targets(targets)

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        radiated = np.stack(inputs)
        radiated *= self._simulator.config.radiated_scale
        return list(self._simulator.receive(radiated))


class ImpairedChannel(FrameBlock):
    """Fading and RF impairments, for users with radios of their own.

    - Stream inputs: each antenna's stream.
    - Stream outputs: each user's ADC samples. Each runs on its user's clock, so they differ a little in rate.

    Args:
        config: The frame configuration. None is the paper's.
        fading: The channel model, or a measured channel to replay. None is the paper's Rayleigh taps.
        impairments: CFO, clock offset, delay, phase noise, antenna errors, saturation and quantisation. None adds none.
        noise_power_w: The noise power at a user, in watts: one for all users, or (users,).
        seed: Seeds the fading, the impairments and the noise.
    """

    def __init__(
        self,
        config: FrameConfig | None = None,
        fading: Fading | None = None,
        impairments: Impairments | None = None,
        noise_power_w: float | Sequence[float] = 1e-10,
        seed: int = 0,
    ) -> None:
        config, impairments = frame_config(config), impairments or Impairments()
        longest_delay = math.ceil(impairments.values("delay_samples", config.num_users, seed).max())
        # After the last frame, this much more lets it arrive whole.
        tail = longest_delay + 4 * DELAY_MARGIN + 3 * config.symbol_length
        outputs = [Port(math.ceil(1.002 * (config.frame_length + tail)))] * config.num_users
        super().__init__("Impaired Channel", [Port(config.frame_length)] * config.num_antennas, outputs, max_batch=1)
        self._config, self._tail = config, tail
        chains = impairments.chains(config.num_antennas, seed, "tx")
        self._chains = TransmitChains(chains, config.dac_amplitude, impairments.saturation_db, impairments.bits)
        self._new_downlink = functools.partial(Downlink, config, fading or Fading(), impairments, noise_power_w, seed)
        self.on_reset()

    def on_reset(self) -> None:
        self.downlink = self._new_downlink()

    def process(self, inputs: list[Array], count: int) -> list[Array]:
        config = self._config
        start = self.frames_done * config.frame_length
        self.downlink.send(start - DELAY_MARGIN, self._chains.radiate(np.concatenate(inputs)) * config.radiated_scale)
        until = start + config.frame_length + self._tail * bool(self.frame_tags(0, LAST_FRAME))
        return [self.downlink.read(user, until) for user in range(config.num_users)]

    def emit(self, outputs: list[Array], results: Sequence[Array], count: int) -> int:
        for port, (output, samples) in enumerate(zip(outputs, results, strict=True)):
            output[: len(samples)] = samples
            self.produce(port, len(samples))
        return WORK_CALLED_PRODUCE
