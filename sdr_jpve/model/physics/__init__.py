"""What a terminal at some place would see: the panels, one ray, and a measurement."""
