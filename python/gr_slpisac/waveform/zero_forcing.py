"""What zero forcing spends on each user. The solver and the link both judge by it who can be served together."""

import numpy as np

from gr_slpisac.arrays import Array


def zero_forcing_power(gram: Array, regularisation: float) -> Array:
    """The power that reaches each user with a gain of 1 and nulls the others: the diagonal of (H H^H + r I)^-1.

    If each row of H has norm 1, this is the factor by which nulling multiplies a user's power. It is about 1 for a
    user who is orthogonal to the rest, and 1 / (2 r) for each of two users with the same channel.

    Args:
        gram: (..., users, users), H H^H for a channel H of (users, antennas).
        regularisation: r, in the units of `gram`. It keeps the power finite for users who cannot be separated.

    Returns:
        (..., users), in the inverse units of `gram`.
    """
    inverse = np.linalg.inv(gram + regularisation * np.eye(gram.shape[-1]))
    return inverse.diagonal(axis1=-2, axis2=-1).real
