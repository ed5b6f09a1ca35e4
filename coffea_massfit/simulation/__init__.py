"""Toy events, pseudo-experiments and calibration: the only code that may know true masses."""
