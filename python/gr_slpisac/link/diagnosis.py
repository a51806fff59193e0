"""Why a user decodes nothing, or less than it could, in plain words."""

from collections.abc import Mapping, Sequence

from gr_slpisac.link.phy.sync import LARGEST_OFFSET_CARRIERS
from gr_slpisac.link.rejections import Rejection

# Frames are found down to 0 dB, but under this even their headers fail now and then. Frames that are found in spite of
# wrong settings or a wrong CFO read about 0 dB too.
_POOR_SNR_DB = 6.0

_WORDS = {
    Rejection.SAME_PREAMBLE: "a preamble seen twice",
    Rejection.END_OF_BURST: "the end of a burst",
    Rejection.INSIDE_FRAME: "a false start inside a frame",
    Rejection.NO_SOUNDING: "a preamble with no sounding after it",
    Rejection.PREAMBLE_MISMATCH: "a preamble that does not fit its sounding",
    Rejection.NO_HEADER: "a frame with no header for this user",
    Rejection.IMPOSSIBLE_MCS: "a header that names an impossible MCS",
    Rejection.INTERFERENCE: "a bad CRC under interference",
    Rejection.BAD_CRC: "a bad CRC",
}

_FAR_OFF_CARRIER = f"the two carriers are over {LARGEST_OFFSET_CARRIERS} subcarriers apart"
_NO_SAMPLES = "no samples have come from the radio or the recording"
_NO_PREAMBLE = (
    "no preamble is heard: the base station is off or too weak, or carrier_hz, sample_rate_hz or num_carriers differ "
    "between the ends"
)
_NO_SOUNDING = (
    "what is heard is not this link's frame: sample_rate_hz or num_carriers differ between the ends, or it is another "
    "transmitter"
)
# For one who has not looked for that.
_MAY_BE_INVERTED = ", or I and Q are swapped"
_INVERTED = (
    "the spectrum is inverted: I and Q are swapped, or a mixer mirrors the band; take the samples' complex conjugate"
)
_CLIPPING = "the ADC clips: lower the user's gain (user_gain_db) or the base station's (tx_gain_db), or add attenuation"
_MISMATCH = f"num_antennas or cp_length differ between the ends, or {_FAR_OFF_CARRIER}"
_POOR_SNR = (
    f"the signal is too weak, or num_antennas, guard_carriers or dc_null differ between the ends, or {_FAR_OFF_CARRIER}"
)
_NOT_SERVED = (
    "the base station does not serve this user: its reports do not arrive (see the endpoint and the keys), or it is "
    "left out, or num_symbols or link_version differ between the ends; in version 1 also the modulation or fec"
)
_CAUSES_IN_CLEAR_FRAMES = {
    Rejection.NO_HEADER: _NOT_SERVED,
    # Only noise names such an MCS.
    Rejection.IMPOSSIBLE_MCS: _NOT_SERVED,
    Rejection.INTERFERENCE: "another transmitter hits the frames",
    Rejection.BAD_CRC: "the MCS is too high for the SNR, or the channel changes too fast for the age of the reports",
}


def diagnosis_rows(rejections: Mapping[str, int], cause: str, troubles: Sequence[str] = ()) -> dict[str, str]:
    """What was rejected, the commonest first, and the likely cause. Without a cause, only the troubles.

    Args:
        rejections: By the values of `Rejection`, as in a user's summary.
        cause: From `likely_cause`; empty for a user who decodes.
        troubles: From `front_end_troubles`. A cause names them itself.
    """
    if not cause:
        return {"Trouble": "; and ".join(troubles)} if troubles else {}
    reasons = sorted(rejections, key=rejections.__getitem__, reverse=True)
    counts = [f"{rejections[reason]} x {_WORDS[Rejection(reason)]}" for reason in reasons if rejections[reason]]
    return {"Rejected": "; ".join(counts) or "nothing", "Likely cause": cause}


def front_end_troubles(is_clipping: bool, is_inverted: bool) -> list[str]:
    """What is wrong with a user's samples, the worst first. One who clips may still decode, at a lower rate.

    Args:
        is_clipping: What a `ClipDetector` says.
        is_inverted: What an `InversionDetector` says.
    """
    return [text for text, is_so in ((_INVERTED, is_inverted), (_CLIPPING, is_clipping)) if is_so]


def likely_cause(
    rejections: Mapping[str, int],
    samples: int,
    frames: int,
    snr_db: float,
    *,
    is_clipping: bool = False,
    is_inverted: bool | None = None,
) -> str:
    """Why a user has decoded nothing: the first step of its receiver at which most is lost.

    Args:
        rejections: By the values of `Rejection`, as in a user's summary.
        samples: How many it has taken.
        frames: How many it has found.
        snr_db: The newest frame's; anything if there is none.
        is_clipping: Whether its ADC clips.
        is_inverted: Whether its spectrum is inverted; None if nobody has looked.
    """

    def count(reason: Rejection) -> int:
        return rejections.get(reason.value, 0)

    if not samples and not frames:
        return _NO_SAMPLES
    if troubles := front_end_troubles(is_clipping, bool(is_inverted)):
        return "; and ".join(troubles)
    mismatches = count(Rejection.PREAMBLE_MISMATCH)
    without_sounding = count(Rejection.NO_SOUNDING)
    if mismatches + without_sounding > frames:
        # Data passes for a preamble now and then, and has no sounding. So mismatches need not be the majority.
        if 2 * mismatches >= without_sounding:
            return _MISMATCH
        return _NO_SOUNDING + _MAY_BE_INVERTED if is_inverted is None else _NO_SOUNDING
    if not frames:
        return _NO_PREAMBLE
    if snr_db < _POOR_SNR_DB:
        return _POOR_SNR
    commonest = max(_CAUSES_IN_CLEAR_FRAMES, key=count)
    return _CAUSES_IN_CLEAR_FRAMES[commonest]
