"""A stored calibration, and whether it suits a sample."""

from coffea_massfit.compat.old_modules import once_a_module

__getattr__ = once_a_module("Calibration", "CalibrationPoint")
