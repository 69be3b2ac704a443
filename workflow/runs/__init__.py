"""Run folders, and all that is done with one once it is planned."""
