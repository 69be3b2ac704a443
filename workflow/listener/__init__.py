"""From notices as they arrive to runs, without anyone at the keyboard."""
