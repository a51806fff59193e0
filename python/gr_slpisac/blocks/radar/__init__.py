"""Blocks that turn echoes into maps, targets, tracks and files."""
