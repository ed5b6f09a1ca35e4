"""Events drawn from the model."""
