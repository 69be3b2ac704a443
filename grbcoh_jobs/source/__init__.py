"""What a significant event's source is like, if it is a signal: posteriors, and files to hand on."""
