"""Many cases of one model, on many cores."""
