"""The catalogue. Each module declares one `model` with the public API alone."""
