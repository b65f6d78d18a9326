"""Prove a claim for every size. This never refutes."""
