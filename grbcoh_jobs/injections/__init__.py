"""Simulated signals, and the sensitivity that they measure."""
