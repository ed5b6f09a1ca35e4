"""Finding the minima of an objective without starting values."""
