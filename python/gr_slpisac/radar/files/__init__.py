"""Captures and recordings."""
