"""Ways to execute the one graph of nodes."""
