"""The matched filter: each template's exact SNR, at any time and from any direction."""
