"""Masses of new particles from pairs of decay chains, after B. Webber, arXiv:0907.5307.

The names below are the public interface. Each is imported on first use, so that a fit does not
wait for coffea, nor ``massfit --help`` for anything.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from coffea_massfit.version import __version__ as __version__

_EXPORTS = {
    "errors": ("FitError", "InputError", "MassFitError", "MassFitWarning", "SettingsError"),
    "settings.detector": ("Detector", "JetResponse"),
    "settings.ntuple": ("Ntuple",),
    "settings.selection": ("Selection",),
    "settings.topology": ("Topology",),
    "sample.accumulator": ("Sample",),
    "sample.merging": ("merge",),
    "events.processor": ("MassFitProcessor",),
    "events.selecting": ("select",),
    "fitting.calibration": ("Calibration",),
    "fitting.constraints": ("Edge", "Edges", "Mass", "MassDifference", "endpoints"),
    "fitting.edge": ("measure_edge",),
    "fitting.endpoint_fit": ("fit_endpoints",),
    "fitting.estimate": ("fit",),
    "fitting.minuit_cost": ("cost_function",),
    "fitting.profiles": ("contour", "profile"),
    "fitting.result": ("Result",),
    "fitting.xi2": ("xi2",),
    "simulation.calibrating": ("calibrate",),
    "simulation.ensembles": ("ensemble",),
    "simulation.smearing": ("smear",),
    "simulation.toy": ("generate",),
    "report.export": ("export_events", "reconstruct"),
    "report.latex": ("to_latex",),
    "report.page": ("write_report",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from coffea_massfit import plot as plot
    from coffea_massfit.errors import FitError as FitError
    from coffea_massfit.errors import InputError as InputError
    from coffea_massfit.errors import MassFitError as MassFitError
    from coffea_massfit.errors import MassFitWarning as MassFitWarning
    from coffea_massfit.errors import SettingsError as SettingsError
    from coffea_massfit.events.processor import MassFitProcessor as MassFitProcessor
    from coffea_massfit.events.selecting import select as select
    from coffea_massfit.fitting.calibration import Calibration as Calibration
    from coffea_massfit.fitting.constraints import Edge as Edge
    from coffea_massfit.fitting.constraints import Edges as Edges
    from coffea_massfit.fitting.constraints import Mass as Mass
    from coffea_massfit.fitting.constraints import MassDifference as MassDifference
    from coffea_massfit.fitting.constraints import endpoints as endpoints
    from coffea_massfit.fitting.edge import measure_edge as measure_edge
    from coffea_massfit.fitting.endpoint_fit import fit_endpoints as fit_endpoints
    from coffea_massfit.fitting.estimate import fit as fit
    from coffea_massfit.fitting.minuit_cost import cost_function as cost_function
    from coffea_massfit.fitting.profiles import contour as contour
    from coffea_massfit.fitting.profiles import profile as profile
    from coffea_massfit.fitting.result import Result as Result
    from coffea_massfit.fitting.xi2 import xi2 as xi2
    from coffea_massfit.report.export import export_events as export_events
    from coffea_massfit.report.export import reconstruct as reconstruct
    from coffea_massfit.report.latex import to_latex as to_latex
    from coffea_massfit.report.page import write_report as write_report
    from coffea_massfit.sample.accumulator import Sample as Sample
    from coffea_massfit.sample.merging import merge as merge
    from coffea_massfit.settings.detector import Detector as Detector
    from coffea_massfit.settings.detector import JetResponse as JetResponse
    from coffea_massfit.settings.ntuple import Ntuple as Ntuple
    from coffea_massfit.settings.selection import Selection as Selection
    from coffea_massfit.settings.topology import Topology as Topology
    from coffea_massfit.simulation.calibrating import calibrate as calibrate
    from coffea_massfit.simulation.ensembles import ensemble as ensemble
    from coffea_massfit.simulation.smearing import smear as smear
    from coffea_massfit.simulation.toy import generate as generate
else:
    __all__ = sorted([*_HOMES, "plot"])

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return import_module(f"{__name__}.plot")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
