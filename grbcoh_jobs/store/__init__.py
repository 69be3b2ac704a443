"""A run's files: their names, formats and versions."""
