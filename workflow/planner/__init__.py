"""From what a user asks for to a plan: the sky, the detectors, the span, and what it will reach and cost."""
