"""Detector strain: reading, simulating and conditioning it."""
