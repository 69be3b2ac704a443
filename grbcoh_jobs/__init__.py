"""Everything of grbcoh that runs on a worker: strain -> bank -> search -> background, injections -> report."""

__version__ = "0.1.0"
