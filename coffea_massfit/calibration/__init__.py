"""Measuring a detector, and the bias that is left, on simulation with known masses."""
