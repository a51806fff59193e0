"""Simulated surroundings, as blocks."""
