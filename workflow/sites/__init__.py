"""Where jobs run: what a pool needs, and how files reach it."""
