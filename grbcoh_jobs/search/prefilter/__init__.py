"""The lossy first pass, which picks the times worth an exact look. ``search.prefilter = false`` turns it off."""
