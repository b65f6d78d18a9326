"""The compiled engine for one lattice. It stores no matrix, and never the top level of the last order."""
