"""The states of a rule model packed into arrays, and the kernels that explore them."""
