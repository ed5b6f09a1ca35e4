"""The detector's scales and resolutions, as parameters."""

from collections.abc import Mapping
from numbers import Real

from coffea_massfit.errors import SettingsError
from coffea_massfit.model.parameters.space import Parameter
from coffea_massfit.settings.base import choose

NUISANCES = ("jet_scale", "electron_scale", "muon_scale", "jet_resolution", "met_soft", "met_response")
"""Each is the logarithm of a factor on what the detector measures, in the order that the kernels read."""
# The MET alone tells the jets' scale from the masses, and on real jets its small flaws pull that by 10%.
_UNMEASURED = ("jet_scale",)


def read_nuisances(uncertainties: Mapping[str, float] | None) -> tuple[Parameter, ...]:
    """A parameter for each of a user's uncertainties that is not zero."""
    if uncertainties is None:
        return ()
    if not isinstance(uncertainties, Mapping):
        raise SettingsError(f'uncertainties look like {{"jet_scale": 0.02}}, not {uncertainties!r}')
    found = {choose("nuisance", name, NUISANCES): size for name, size in uncertainties.items()}
    for name, size in found.items():
        most = 0.2 if name.endswith(("scale", "response")) else 1.0
        if not isinstance(size, Real) or isinstance(size, bool) or not 0 <= float(size) <= most:
            raise SettingsError(f"the uncertainty {name} is a fraction between 0 and {most:g}, not {size!r}")
    return tuple(
        Parameter.nuisance(name, float(size), name not in _UNMEASURED) for name, size in found.items() if size
    )
