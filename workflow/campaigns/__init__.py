"""Many bursts as one workflow, and what they say together."""
