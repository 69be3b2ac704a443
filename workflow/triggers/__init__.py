"""From what an astronomer holds to a burst's time and place."""
