"""What every layer shares: errors, types, progress, limits, compiling kernels, and text files."""
