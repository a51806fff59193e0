"""Blocks of the users' receivers."""
