"""The steady state as a power series. `reference.py` is the whole method in one file."""
