"""Reading what users write: text, tables, LIGO_LW XML and settings."""
