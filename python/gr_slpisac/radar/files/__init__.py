"""Captures, recordings, and logs of detections."""
