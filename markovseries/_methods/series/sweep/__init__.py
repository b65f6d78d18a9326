"""The sweep engine: the series on one open lattice, with no matrix stored."""
