"""Find parameters from data."""
