"""The base of blocks that work on whole frames."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gr_slpisac import checks
from gr_slpisac.arrays import Array
from gr_slpisac.blocks.core.base import WORK_DONE, Block
from gr_slpisac.blocks.core.runtime import gr, pmt
from gr_slpisac.errors import InputError
from gr_slpisac.waveform import FrameConfig

# An input that needs more of a default 64 KiB buffer than this is gathered piece by piece.
_SAFE_REQUEST_BYTES = 16_384
_BATCH_FRAMES = 64
_BATCH_BYTES = 1 << 20


@dataclass(frozen=True)
class Port:
    """A stream that carries `items` items of `vlen` values for each frame.

    Attributes:
        items: Stream items in one frame.
        vlen: Values in one item: the stream's vector length.
        dtype: The NumPy type of a value.
    """

    items: int
    vlen: int = 1
    dtype: Any = np.complex64

    @property
    def signature(self) -> Any:
        """The port's entry in a GNU Radio I/O signature."""
        return self.dtype if self.vlen == 1 else (self.dtype, self.vlen)

    @property
    def values(self) -> int:
        """Values in one frame."""
        return self.items * self.vlen

    @property
    def frame_bytes(self) -> int:
        """Bytes in one frame."""
        return self.values * np.dtype(self.dtype).itemsize


class FrameBlock(Block):
    """A block that turns whole frames into whole frames, many to a call, whatever their size.

    Subclasses override `process`.

    Args:
        name: The block's name in warnings and errors.
        inputs: A `Port` for each stream input, in order.
        outputs: A `Port` for each stream output, in order. All must have the same `items`, since the scheduler grants
            them one common count.
        optional_inputs: So many of the last inputs may stay unconnected.
        optional_outputs: So many of the last outputs may stay unconnected, but one output must be connected.
        max_batch: The most frames in one `process` call. A small one shortens the queues, for a loop that must react
            quickly.
    """

    def __init__(
        self,
        name: str,
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        optional_inputs: int = 0,
        optional_outputs: int = 0,
        max_batch: int = _BATCH_FRAMES,
    ) -> None:
        super().__init__(name, _signature(inputs, optional_inputs), _signature(outputs, optional_outputs))
        if len({port.items for port in outputs}) > 1:
            raise ValueError("the outputs of a FrameBlock must have the same number of items per frame")
        self._output_items = outputs[0].items if outputs else 1
        # The scheduler gives all upstream buffers room for two outputs' worth of items, however large an
        # item is. That suits streams; beside a vector input, or in a sink, large frames are gathered.
        is_roomy = bool(outputs) and all(port.vlen == 1 for port in inputs)
        self._gathered = [_Gatherer(port, is_roomy) for port in inputs]
        self._must_peek = any(gatherer.is_large for gatherer in self._gathered)
        self._waiting = False
        self._count = self.connected_outputs = 0
        # Frames finished so far, which is also the index of the first frame that `process` is given.
        self.frames_done = 0
        # Set this to end the stream after so many frames.
        self.frame_limit: int | None = None
        largest = max(port.frame_bytes for port in [*inputs, *outputs])
        self.batch_frames = min(max(_BATCH_BYTES // largest, 2), max_batch)
        if outputs:
            self.set_output_multiple(self._output_items)
            self.set_relative_rate(self._output_items, max([port.items for port in inputs if is_roomy], default=1))
            # Room for several batches, so that the branches of a fork can run apart.
            for port in range(len(outputs)):
                self.set_min_output_buffer(port, 4 * self.batch_frames * self._output_items)
        else:
            self.set_max_noutput_items(1)

    def process(self, inputs: list[Array], count: int) -> Sequence[Array]:
        """Return one array of `count` frames for each output; it may have any shape of the right size.

        Args:
            inputs: A (count, items * vlen) array for each connected input. They are views of the stream's buffer: copy
                what you keep, and do not write to them.
            count: Frames in this call.
        """
        raise NotImplementedError

    def tag_frames(self, ports: Iterable[int], key: Any, values: Mapping[int, Any]) -> None:
        """Tag the first item of some frames, which are counted from the start of this `process` call.

        Args:
            ports: The outputs to tag. Unconnected ones are skipped.
            key: The tag's key, a PMT symbol.
            values: The tag's PMT value for each frame to tag.
        """
        add_tag = self.gateway.add_item_tag
        for port in ports:
            if port < self.connected_outputs:
                written = self.nitems_written(port)
                for frame, value in values.items():
                    add_tag(port, written + frame * self._output_items, key, value)

    def frame_tags(self, port: int, key: Any) -> dict[int, Any]:
        """The value of the tag with this key, for each frame of this `process` call that has one.

        Args:
            port: The input to read.
            key: The tag's key, a PMT symbol.
        """
        return {frame: tag.value for frame, tag in self._gathered[port].frame_tags(self, port, self._count, key)}

    def first_tag(self, port: int, key: Any) -> Any:
        """The value of the earliest tag with this key in this call's first frame, or None.

        Args:
            port: The input to read.
            key: The tag's key, a PMT symbol.
        """
        tags = [tag for _, tag in self._gathered[port].frame_tags(self, port, 1, key)]
        return min(tags, key=lambda tag: tag.offset).value if tags else None

    def opening_tags(self, ports: Iterable[int], keys: Container[str]) -> list[tuple[int, str, Any]]:
        """(port, key, value) of such tags on this call's first frame. The batch is cut before the next that has any.

        Args:
            ports: The inputs to read.
            keys: The tags' keys, as strings.
        """
        found = [
            (frame, port, key, tag.value)
            for port in ports
            for frame, tag in self._gathered[port].frame_tags(self, port, self._count)
            if (key := str(tag.key)) in keys
        ]
        self._count = min([self._count, *(each[0] for each in found if each[0])])
        return [(port, key, value) for frame, port, key, value in found if not frame]

    @property
    def batch_count(self) -> int:
        """The frames that this `process` call must finish, after any cut."""
        return self._count

    def cut_batch(self, count: int) -> None:
        """Finish only the first `count` frames of this `process` call, at least one. The rest come again.

        Args:
            count: Frames to finish.
        """
        self._count = count

    def _begin_run(self) -> None:
        # Both start() and unlock() empty the buffers, so the rest of a frame that is held in part never comes.
        for gatherer in self._gathered:
            gatherer.release(0)
        self._waiting = False
        super()._begin_run()

    def _forget_run(self) -> None:
        self.frames_done = 0
        super()._forget_run()

    def emit(self, outputs: list[Array], results: Sequence[Array], count: int) -> int:
        """Write what `process` returned, and give the scheduler's count.

        Args:
            outputs: The free part of each connected output's buffer.
            results: What `process` returned.
            count: Frames in each result.
        """
        for output, result in zip(outputs, results, strict=False):
            output[: count * self._output_items].reshape(result.shape)[...] = result
        return count * self._output_items if outputs else 0

    def needs(self, noutput_items: int, ninputs: int) -> list[int]:
        if self._must_peek and not self._waiting:
            return [0] * ninputs
        # One input may fill up and block its source while another stays empty. So each wait is followed
        # by a look at all inputs; the scheduler's last question in a wait is for the smallest output.
        if noutput_items <= self._output_items:
            self._waiting = False
        return [gatherer.request for gatherer in self._gathered[:ninputs]]

    def run(self, inputs: list[Array], outputs: list[Array]) -> int:
        remaining = self.batch_frames if self.frame_limit is None else self.frame_limit - self.frames_done
        if remaining <= 0:
            return WORK_DONE
        streams = list(zip(self._gathered, inputs, strict=False))
        count = min(
            [self.batch_frames, remaining]
            + [len(output) // self._output_items for output in outputs]
            + [gatherer.frames_ready(items) for gatherer, items in streams]
        )
        if count == 0:
            taken = [gatherer.gather(self, port, items) for port, (gatherer, items) in enumerate(streams)]
            self._waiting = not any(taken)
            return 0
        self._count, self._waiting, self.connected_outputs = count, False, len(outputs)
        results = self.process([gatherer.frames(items, count) for gatherer, items in streams], count)
        count = self._count
        produced = self.emit(outputs, results, count)
        for port, (gatherer, _) in enumerate(streams):
            self.consume(port, gatherer.release(count))
        self.frames_done += count
        return produced


def frame_config(config: FrameConfig | None) -> FrameConfig:
    """A block's first argument. None stands for the paper's frame, as an Embedded Python Block needs."""
    if config is not None and not isinstance(config, FrameConfig):
        raise InputError(f"config must be a FrameConfig, such as a Frame Configuration block's ID, not {config!r}")
    return config or FrameConfig()


def frame_count(frames: int) -> int | None:
    """A source's `frames` argument as a `frame_limit`: 0 means no end."""
    return checks.whole("frames", frames) or None


def _signature(ports: Sequence[Port], optional: int) -> Any:
    return gr.gateway.py_io_signature(len(ports) - optional, len(ports), [port.signature for port in ports])


class _Gatherer:
    """Holds the head of a frame that may not fit in the upstream buffer.

    A frame's last item stays in the stream until the frame is processed: the scheduler ends a block whose
    input has ended and is empty, and would lose what is held here.
    """

    def __init__(self, port: Port, is_roomy: bool) -> None:
        self.port = port
        self.is_large = not is_roomy and port.items > 1 and port.frame_bytes > _SAFE_REQUEST_BYTES
        self.request = 1 if self.is_large else port.items
        self._pieces: list[Array] = []
        self._tags: list[Any] = []
        self._held = 0

    def frames_ready(self, items: Array) -> int:
        return (self._held + len(items)) // self.port.items

    def gather(self, block: Block, index: int, items: Array) -> int:
        count = min(len(items), self.port.items - 1 - self._held) if self.is_large else 0
        if count:
            self._pieces.append(items[:count].copy())
            self._tags += block.get_tags_in_range(index, block.nitems_read(index), block.nitems_read(index) + count)
            self._held += count
            block.consume(index, count)
        return count

    def frames(self, items: Array, count: int) -> Array:
        rest = items[: count * self.port.items - self._held]
        return (np.concatenate([*self._pieces, rest]) if self._held else rest).reshape(count, -1)

    def frame_tags(self, block: Block, index: int, count: int, *key: Any) -> list[tuple[int, Any]]:
        first = block.nitems_read(index) - self._held
        held = [(0, tag) for tag in self._tags if not key or pmt.eq(tag.key, *key)]
        tags = block.get_tags_in_range(index, first + self._held, first + count * self.port.items, *key)
        return held + [((tag.offset - first) // self.port.items, tag) for tag in tags]

    def release(self, count: int) -> int:
        unconsumed = count * self.port.items - self._held
        self._pieces, self._tags, self._held = [], [], 0
        return unconsumed
