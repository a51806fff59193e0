"""The fast back end: the C++ kernel, in single precision."""

import dataclasses
from collections.abc import Callable

import numpy as np

from gr_slpisac.design.backend import Backend, OptimiserRule, SymbolJobs, SymbolResults
from gr_slpisac.design.scaling import Constraints
from gr_slpisac.kernel import kernel as _kernel
from gr_slpisac.kernel import required_kernel
from gr_slpisac.turns import outside_turn


def kernel_variants() -> dict[str, int]:
    """The instruction sets that this machine can run, fastest first, with their lanes; none if not built."""
    kernel = _kernel()
    return kernel.variants() if kernel else {}


def native_backend(threads: int = 1, check: Callable[[], None] = lambda: None, variant: str | None = None) -> Backend:
    """`check` is called ten times a second, and may raise to end the work."""
    kernel = required_kernel()
    variants = kernel_variants()
    chosen = variant or next(iter(variants))

    def run(constraints: Constraints, jobs: SymbolJobs, rule: OptimiserRule) -> SymbolResults:
        if jobs.symbols.dtype != np.complex64 or not jobs.symbols.flags.c_contiguous:
            jobs = dataclasses.replace(jobs, symbols=np.ascontiguousarray(jobs.symbols, np.complex64))
        outcome = SymbolResults.blank(constraints, jobs, np.complex64, by_user=jobs.cells is None or rule.soft_margins)
        single = constraints.single_precision
        with outside_turn():
            kernel.run(single, jobs, rule, outcome, chosen, threads, check)
        return outcome

    return Backend("native", run, lanes=variants[chosen], floor_db=-120)
