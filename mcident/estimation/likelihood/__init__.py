"""What every stage shares: the cost of a point, its descent, and its scatter."""
