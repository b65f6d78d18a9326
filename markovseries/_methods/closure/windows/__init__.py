"""The unknowns of a window of sites, and their balance equations."""
