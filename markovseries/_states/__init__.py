"""A model becomes a state graph: packed states, their moves, and the cut at an order."""
