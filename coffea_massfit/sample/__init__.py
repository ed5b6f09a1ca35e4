"""Selected events and their candidates: building, merging and storing them."""
