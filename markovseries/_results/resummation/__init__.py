"""From the coefficients of a series to a value and its error."""
