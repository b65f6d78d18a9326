"""The master equation of a model, with symbolic sites, counts and sizes."""
