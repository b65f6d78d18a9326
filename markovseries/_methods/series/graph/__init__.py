"""The graph engine: the series of any model, on a state graph held in arrays."""
