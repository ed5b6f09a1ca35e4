"""Masses of new particles from pairs of decay chains, after B. Webber, arXiv:0907.5307.

The names below are the public interface. Each is imported on first use, so that a fit does not
wait for coffea, nor ``massfit --help`` for anything.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from coffea_massfit.moved import answer_for_old_modules
from coffea_massfit.version import __version__ as __version__

answer_for_old_modules()

_EXPORTS = {
    "errors": ("FitError", "InputError", "MassFitError", "MassFitWarning", "SettingsError"),
    "events.processor": ("MassFitProcessor",),
    "events.selecting": ("select",),
    "inference.calibration": ("Calibration", "CalibrationPoint"),
    "inference.comparison": ("compare",),
    "inference.dilepton_edge": ("MeasuredEdge", "measure_edge"),
    "inference.endpoint_fit": ("fit_endpoints",),
    "inference.fit": ("fit",),
    "inference.minuit_cost": ("cost_function",),
    "inference.posterior": ("Posterior",),
    "inference.prediction": ("predict",),
    "inference.profiles": ("Contour", "Profile", "contour", "profile"),
    "inference.result": ("Check", "Estimate", "Goodness", "Result", "Solution"),
    "model.backgrounds.simulated": ("Background",),
    "model.constraints": ("Constraint", "Edge", "Edges", "Mass", "MassDifference", "endpoints"),
    "model.cost": ("EventFits",),
    "model.masses": ("Intervals", "Masses"),
    "model.toy_events": ("Toy",),
    "model.toys": ("generate",),
    "model.xi2": ("xi2",),
    "report.export": ("export_events", "reconstruct"),
    "report.latex": ("to_latex",),
    "report.page": ("write_report",),
    "sample.accumulator": ("Sample",),
    "sample.cutflow": ("Cutflow",),
    "sample.merging": ("merge",),
    "settings.detector": ("Detector", "JetResponse"),
    "settings.ntuple": ("Ntuple",),
    "settings.selection": ("Selection",),
    "settings.topology": ("Topology",),
    "studies.calibrating": ("calibrate",),
    "studies.ensembles": ("Ensemble", "ensemble"),
    "studies.smearing": ("smear",),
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
    from coffea_massfit.inference.calibration import Calibration as Calibration
    from coffea_massfit.inference.calibration import CalibrationPoint as CalibrationPoint
    from coffea_massfit.inference.comparison import compare as compare
    from coffea_massfit.inference.dilepton_edge import MeasuredEdge as MeasuredEdge
    from coffea_massfit.inference.dilepton_edge import measure_edge as measure_edge
    from coffea_massfit.inference.endpoint_fit import fit_endpoints as fit_endpoints
    from coffea_massfit.inference.fit import fit as fit
    from coffea_massfit.inference.minuit_cost import cost_function as cost_function
    from coffea_massfit.inference.posterior import Posterior as Posterior
    from coffea_massfit.inference.prediction import predict as predict
    from coffea_massfit.inference.profiles import Contour as Contour
    from coffea_massfit.inference.profiles import Profile as Profile
    from coffea_massfit.inference.profiles import contour as contour
    from coffea_massfit.inference.profiles import profile as profile
    from coffea_massfit.inference.result import Check as Check
    from coffea_massfit.inference.result import Estimate as Estimate
    from coffea_massfit.inference.result import Goodness as Goodness
    from coffea_massfit.inference.result import Result as Result
    from coffea_massfit.inference.result import Solution as Solution
    from coffea_massfit.model.backgrounds.simulated import Background as Background
    from coffea_massfit.model.constraints import Constraint as Constraint
    from coffea_massfit.model.constraints import Edge as Edge
    from coffea_massfit.model.constraints import Edges as Edges
    from coffea_massfit.model.constraints import Mass as Mass
    from coffea_massfit.model.constraints import MassDifference as MassDifference
    from coffea_massfit.model.constraints import endpoints as endpoints
    from coffea_massfit.model.cost import EventFits as EventFits
    from coffea_massfit.model.masses import Intervals as Intervals
    from coffea_massfit.model.masses import Masses as Masses
    from coffea_massfit.model.toy_events import Toy as Toy
    from coffea_massfit.model.toys import generate as generate
    from coffea_massfit.model.xi2 import xi2 as xi2
    from coffea_massfit.report.export import export_events as export_events
    from coffea_massfit.report.export import reconstruct as reconstruct
    from coffea_massfit.report.latex import to_latex as to_latex
    from coffea_massfit.report.page import write_report as write_report
    from coffea_massfit.sample.accumulator import Sample as Sample
    from coffea_massfit.sample.cutflow import Cutflow as Cutflow
    from coffea_massfit.sample.merging import merge as merge
    from coffea_massfit.settings.detector import Detector as Detector
    from coffea_massfit.settings.detector import JetResponse as JetResponse
    from coffea_massfit.settings.ntuple import Ntuple as Ntuple
    from coffea_massfit.settings.selection import Selection as Selection
    from coffea_massfit.settings.topology import Topology as Topology
    from coffea_massfit.studies.calibrating import calibrate as calibrate
    from coffea_massfit.studies.ensembles import Ensemble as Ensemble
    from coffea_massfit.studies.ensembles import ensemble as ensemble
    from coffea_massfit.studies.smearing import smear as smear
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
