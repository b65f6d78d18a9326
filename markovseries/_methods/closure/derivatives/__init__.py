"""The derivatives of a closure by its parameters."""
