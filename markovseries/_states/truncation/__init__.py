"""Cutoffs for counters that have no maximum, and the error that those make."""
