"""What a claim says, its value at a point, whether its formulas can be proved, and the verdict on it."""
