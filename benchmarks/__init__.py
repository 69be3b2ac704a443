"""Measurements too long for tests: speed beside the peers, and the paper's experiments."""
