"""What a fit varies: masses, their coordinates, and nuisances."""

from coffea_massfit.compat.old_modules import once_a_module

__getattr__ = once_a_module("Parameter", "Parameters")
