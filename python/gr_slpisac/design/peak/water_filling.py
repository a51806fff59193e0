"""How far apart a lone user's QAM amplitudes should arrive on each tone, beside one flat beam.

The beam arrives with one amplitude b, at any phase, for nothing. Other amplitudes come through the directions that the
look leaves, whose gain is f. So points of mean amplitude m and variance 1 - m^2 are best sent to arrive as

    max(b, m s) + s (sent amplitude - m),  at the power  ((1 - m^2) s^2 + max(m s - b, 0)^2) / f

A code's errors go with the sum over the tones of exp(-k s^2), for a slope s in deviations of the noise. That is least
where k s^2 is a common level, less the logarithm of what more s^2 costs on that tone.
"""

import numpy as np

from gr_slpisac.arrays import Array

# That of 256-QAM. 16-QAM's is 1% more, so a change of modulation need not unsettle the user's equaliser.
MEAN_AMPLITUDE = 0.938
_AMPLITUDE_VARIANCE = 1 - MEAN_AMPLITUDE**2
# k s^2 on a typical tone. It is about this for any QAM, where the code only just decodes.
_EXPONENT = 3.0
# Of a typical tone's slope. Under this the user's equaliser would take a tone's amplitudes for lost.
_LEAST_SLOPE = 0.2
# The power grows with the second to sixth power of the slopes, so this step converges.
_STEP_EXPONENT = 0.25
# More gain nothing. A fixed number keeps the slopes a smooth function of the channel.
_STEPS = 6


def best_slopes(beam: Array, free_gain: Array, power: float) -> Array:
    """(..., tones): s in the equation at the top.

    Args:
        beam: (..., tones), the amplitude with which the beam arrives, in deviations of the noise.
        free_gain: (..., tones), over 0: the SNR that a power of 1 gives without changing the beam.
        power: What a tone may spend on that, on average.
    """
    slopes = np.sqrt(power * _mean(free_gain)) * np.ones_like(beam)
    for _ in range(_STEPS):
        lifted_share = np.maximum(1 - beam / (MEAN_AMPLITUDE * slopes), 0)
        log_cheapness = np.log(free_gain / (_AMPLITUDE_VARIANCE + MEAN_AMPLITUDE**2 * lifted_share))
        squares = 1 + (log_cheapness - _mean(log_cheapness)) / _EXPONENT
        shape = np.sqrt(np.maximum(squares, _LEAST_SLOPE**2))
        # Half a step, since a whole one swings about the slope at which the beam just suffices.
        slopes = (slopes + shape * (_mean(slopes) / _mean(shape))) / 2
        lift = np.maximum(MEAN_AMPLITUDE * slopes - beam, 0)
        spent = _mean((_AMPLITUDE_VARIANCE * slopes**2 + lift**2) / free_gain)
        slopes *= (power / spent) ** _STEP_EXPONENT
    return slopes


def _mean(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True) / values.shape[-1]
