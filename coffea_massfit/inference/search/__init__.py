"""Finding a model's minima without starting values."""
