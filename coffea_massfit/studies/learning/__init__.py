"""Measuring a detector, and what bias is left, on simulation with known masses."""
