"""Ensembles and the making of calibrations: the only part that sees true masses."""
