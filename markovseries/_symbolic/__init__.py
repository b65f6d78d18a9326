"""Closed forms, balance equations and proofs."""
