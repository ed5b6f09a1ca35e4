"""Finding and opening input files."""
