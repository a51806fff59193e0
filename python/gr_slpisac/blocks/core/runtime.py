"""GNU Radio's modules, or one message that says why they cannot be had."""

import numpy as np

from gr_slpisac.errors import MissingDependencyError

try:
    import pmt
    from gnuradio import blocks as stock
    from gnuradio import gr
except ModuleNotFoundError as error:
    raise MissingDependencyError(
        "this needs GNU Radio 3.10: install it (apt install gnuradio) and use the Python that has it, "
        "in a venv made with --system-site-packages"
    ) from error
except ImportError as error:
    raise MissingDependencyError(
        f"GNU Radio is installed but does not load ({str(error).strip().splitlines()[0]}); it may be built "
        f"for another NumPy than {np.__version__}: `slpisac doctor` says how to mend that"
    ) from error

__all__ = ["gr", "pmt", "stock"]
