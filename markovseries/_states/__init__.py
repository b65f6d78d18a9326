"""A model becomes a state graph, cut at the depth that an order needs."""
