"""Validated, immutable settings. Nothing here imports a numerical library."""
