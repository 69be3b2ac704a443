"""Template banks: waveforms, placement and files."""
