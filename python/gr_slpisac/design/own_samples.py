"""Calling a user's own precoder on one frame's problem."""

import math

import numpy as np

from gr_slpisac.arrays import Array, mean_power
from gr_slpisac.design.own_method import describe_error, function_of
from gr_slpisac.design.problem import Problem
from gr_slpisac.errors import InputError


def own_samples(name: str, problem: Problem) -> Array:
    """(symbols, carriers, antennas) for a problem of one frame, scaled to a mean power of 1 as every method's are."""
    function = function_of(name)
    try:
        samples = np.array(function(_private_copy(problem)), complex)
    except Exception as error:
        raise InputError(f"the method {name} failed: {describe_error(error)}") from error
    if samples.shape != problem.frame_shape:
        expected = f"{problem.frame_shape}, which is (symbols, carriers, antennas)"
        raise InputError(f"the method {name} returned shape {samples.shape}; expected {expected}")
    power = mean_power(samples)
    if not 0 < power < math.inf:
        raise InputError(f"the method {name} returned samples that are all zero, or not finite")
    return samples / math.sqrt(power)


def _private_copy(problem: Problem) -> Problem:
    """The problem without its frame axis, in arrays that the user's function is free to overwrite."""
    arrays = {field: value.copy() for field, value in vars(problem).items() if isinstance(value, np.ndarray)}
    for field, value in arrays.items():
        if value.shape == (1, problem.num_users):
            arrays[field] = value[0]
    arrays["channel"] = problem.channels[0].astype(complex)
    arrays["symbols"] = problem.frames[0].astype(complex)
    arrays["served"] = problem.served_mask[0].copy()
    return problem.unchecked(**arrays)
