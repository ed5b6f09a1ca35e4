"""A stored calibration, and how a fit applies it."""

from coffea_massfit.compat.old_modules import once_a_module

__getattr__ = once_a_module("Calibration", "CalibrationPoint")
