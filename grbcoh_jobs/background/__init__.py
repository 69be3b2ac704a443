"""Trials, time slides and the significance of an event."""
