"""Linear algebra on rates and on power series. Nothing here knows a model."""
