"""A stored calibration, and how a fit applies it."""

from coffea_massfit.pickling import old_name

__getattr__ = old_name  # old pickles know this folder as a module
