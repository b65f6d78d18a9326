"""Genes, batches, files, plots and the command line."""
