"""Files that hold a localisation: maps, lists of points, and PyCBC's grids."""
