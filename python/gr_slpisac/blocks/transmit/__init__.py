"""Blocks of the base station's transmitter."""
