"""Proofs for every size, and the matrix product as a claim. A proof that fails refutes nothing."""
