"""Model files and measured data."""
