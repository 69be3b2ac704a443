"""`grbcoh try-site`: one short job through a site, and what it shows."""
