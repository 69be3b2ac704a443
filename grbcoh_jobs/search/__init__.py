"""The coherent matched-filter search."""
