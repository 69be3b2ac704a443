"""Jinja2 pages of the report."""
