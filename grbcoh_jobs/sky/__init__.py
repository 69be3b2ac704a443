"""Directions on the sky and how a detector network sees them."""
