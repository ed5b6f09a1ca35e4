"""Masses of new particles from pairs of decay chains, after B. Webber, arXiv:0907.5307.

The names below are the public interface. Each is imported on first use, so that a fit does not
wait for coffea, nor ``massfit --help`` for anything.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from coffea_massfit.compat.old_modules import answer_for_old_modules
from coffea_massfit.exports import HOMES
from coffea_massfit.version import __version__ as __version__

answer_for_old_modules()

if TYPE_CHECKING:
    from coffea_massfit import plot as plot
    from coffea_massfit.analysis.steps import Analysis as Analysis
    from coffea_massfit.calibration.calibrating import calibrate as calibrate
    from coffea_massfit.errors import FitError as FitError
    from coffea_massfit.errors import InputError as InputError
    from coffea_massfit.errors import MassFitError as MassFitError
    from coffea_massfit.errors import MassFitWarning as MassFitWarning
    from coffea_massfit.errors import SettingsError as SettingsError
    from coffea_massfit.events.processor import MassFitProcessor as MassFitProcessor
    from coffea_massfit.events.running import select as select
    from coffea_massfit.inference.comparison import compare as compare
    from coffea_massfit.inference.endpoints import MeasuredEdge as MeasuredEdge
    from coffea_massfit.inference.endpoints import fit_edge as fit_edge
    from coffea_massfit.inference.endpoints import fit_endpoints as fit_endpoints
    from coffea_massfit.inference.endpoints import measure_edge as measure_edge
    from coffea_massfit.inference.fit import fit as fit
    from coffea_massfit.inference.minuit_cost import cost_function as cost_function
    from coffea_massfit.inference.profiles import Contour as Contour
    from coffea_massfit.inference.profiles import Profile as Profile
    from coffea_massfit.inference.profiles import contour as contour
    from coffea_massfit.inference.profiles import profile as profile
    from coffea_massfit.inference.reconstruction import export_events as export_events
    from coffea_massfit.inference.reconstruction import predict as predict
    from coffea_massfit.inference.reconstruction import reconstruct as reconstruct
    from coffea_massfit.inference.results import CategoryResult as CategoryResult
    from coffea_massfit.inference.results import Result as Result
    from coffea_massfit.inference.spin_ranking import SpinRanking as SpinRanking
    from coffea_massfit.inference.spin_ranking import measure_spin as measure_spin
    from coffea_massfit.limits.record import Limit as Limit
    from coffea_massfit.limits.templates import Discriminant as Discriminant
    from coffea_massfit.limits.upper_limit import Signal as Signal
    from coffea_massfit.limits.upper_limit import limit as limit
    from coffea_massfit.limits.upper_limit import workspace_limit as workspace_limit
    from coffea_massfit.model.angles import AngularDistribution as AngularDistribution
    from coffea_massfit.model.background import Background as Background
    from coffea_massfit.model.background_shapes import BackgroundDensity as BackgroundDensity
    from coffea_massfit.model.constraints import Constraint as Constraint
    from coffea_massfit.model.constraints import Edge as Edge
    from coffea_massfit.model.constraints import Edges as Edges
    from coffea_massfit.model.constraints import Mass as Mass
    from coffea_massfit.model.constraints import MassDifference as MassDifference
    from coffea_massfit.model.constraints import endpoints as endpoints
    from coffea_massfit.model.costs import EventFits as EventFits
    from coffea_massfit.model.masses import Intervals as Intervals
    from coffea_massfit.model.masses import Masses as Masses
    from coffea_massfit.records import Check as Check
    from coffea_massfit.records import Estimate as Estimate
    from coffea_massfit.records import Goodness as Goodness
    from coffea_massfit.records import Solution as Solution
    from coffea_massfit.report.hepdata import export_hepdata as export_hepdata
    from coffea_massfit.report.latex import to_latex as to_latex
    from coffea_massfit.report.page import write_report as write_report
    from coffea_massfit.sample.accumulator import Sample as Sample
    from coffea_massfit.sample.merging import merge as merge
    from coffea_massfit.sample.provenance import Cutflow as Cutflow
    from coffea_massfit.sample.variations import Variation as Variation
    from coffea_massfit.settings.detector import Detector as Detector
    from coffea_massfit.settings.detector import JetResponse as JetResponse
    from coffea_massfit.settings.detector import MetModel as MetModel
    from coffea_massfit.settings.ntuple import Ntuple as Ntuple
    from coffea_massfit.settings.selection import Selection as Selection
    from coffea_massfit.settings.tables import Label as Label
    from coffea_massfit.settings.topology import Topology as Topology
    from coffea_massfit.setup.calibration import Calibration as Calibration
    from coffea_massfit.setup.calibration import CalibrationPoint as CalibrationPoint
    from coffea_massfit.setup.categories import Category as Category
    from coffea_massfit.studies.ensembles import Ensemble as Ensemble
    from coffea_massfit.studies.ensembles import ensemble as ensemble
    from coffea_massfit.studies.ensembles import expect as expect
    from coffea_massfit.studies.significance import Significance as Significance
    from coffea_massfit.studies.significance import significance as significance
    from coffea_massfit.studies.truth import smear as smear
    from coffea_massfit.toys.generation import generate as generate
    from coffea_massfit.toys.toy import Toy as Toy
    from coffea_massfit.uncertainty.posterior import Posterior as Posterior
    from coffea_massfit.webber.xi2 import xi2 as xi2
else:
    __all__ = sorted([*HOMES, "plot"])

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return import_module(f"{__name__}.plot")
        if name not in HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
