"""Whole applications: the loopback, the soak, the base station and its users."""
