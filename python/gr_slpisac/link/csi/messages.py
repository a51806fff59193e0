"""Channel reports as messages, in the format of a frame's link version."""

from gr_slpisac.link.csi.reports import ChannelReport
from gr_slpisac.link.versions import protocol_of
from gr_slpisac.waveform import FrameConfig


def fingerprint(config: FrameConfig) -> int:
    """Differs between two ends that were set up for different frames."""
    return protocol_of(config).reports.fingerprint(config)


def message_bytes(config: FrameConfig) -> int:
    """The size of every report's message."""
    return protocol_of(config).reports.message_bytes(config)


def encode_report(config: FrameConfig, report: ChannelReport) -> bytes:
    """Pack CSI feedback into one message.

    Args:
        config: The frame configuration.
        report: The user's report.
    """
    return protocol_of(config).reports.encode(config, report)


def decode_report(config: FrameConfig, message: bytes) -> ChannelReport:
    """Unpack CSI feedback.

    Raises `InputError`, and nothing else, for any message that is not a report for this frame.

    Args:
        config: The frame configuration.
        message: What `encode_report` made.
    """
    return protocol_of(config).reports.decode(config, message)
