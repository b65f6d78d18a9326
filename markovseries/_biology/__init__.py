"""Coding sequences, genetic codes and codon rates become the values of a model."""
