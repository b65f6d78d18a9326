"""Try a claim at fixed sizes against the graph engine. This can refute, and never proves."""
