"""One TOML file of settings for each preset."""
