"""Pseudo-experiments: ensembles, expectations and the significance."""
