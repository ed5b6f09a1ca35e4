"""The likelihood, from its parts: the signal's density at the prepared events, and the mixture."""

from coffea_massfit.pickling import old_name

__getattr__ = old_name  # old pickles know this folder as a module
