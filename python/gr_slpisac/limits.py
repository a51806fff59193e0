"""Size limits: far above real use, and checked before anything is allocated."""

from gr_slpisac.errors import InputError

MAX_ANTENNAS = 256
MAX_USERS = 256
MAX_CARRIERS = 65_536
MAX_SYMBOLS = 65_536
MAX_PSK_ORDER = 1024
MAX_LOOKS = 16
MAX_THREADS = 1024
MAX_NESTING = 32
MAX_FRAME_VALUES = 2**26
MAX_ARRAY_VALUES = 2**28


def check_size(what: str, count: int, limit: int = MAX_ARRAY_VALUES, unit: str = "values") -> None:
    """Refuse an array of `count` values past the limit."""
    if count > limit:
        raise InputError(f"{what} would hold {count:,} {unit}; the limit is {limit:,}")
