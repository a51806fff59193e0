"""Each target's range, velocity and angle, by successive cancellation."""
