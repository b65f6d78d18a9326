"""Elimination without subtraction (Grassmann, Taksar and Heyman), in numbers that cannot underflow."""
