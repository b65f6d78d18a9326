"""The error of a closure."""
