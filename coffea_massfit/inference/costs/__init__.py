"""The methods by name, and the first guess that a cost needs."""
