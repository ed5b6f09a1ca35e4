"""A stored calibration, and whether it suits a sample."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from coffea_massfit.errors import SettingsError
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.model.nuisances import effect_of, nonzero
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.records import Finding, Stored, Table
from coffea_massfit.sample.accumulator import Sample, recipe_of
from coffea_massfit.sample.assembly import model_resolution
from coffea_massfit.sample.provenance import Recipe, differences
from coffea_massfit.settings.base import Growing, Settings
from coffea_massfit.settings.detector import Detector, JetResponse, require_storable, response_core
from coffea_massfit.settings.selection import DATA_ONLY
from coffea_massfit.settings.topology import Topology

FORMAT_VERSION = 5
Steps = tuple[tuple[float, ...], ...]
"""Independent shifts in the search's coordinates."""


@pickled_by_name
class VariationShift(Settings):
    """What one variation does to the masses of a simulation.

    Attributes:
        steps: They add in quadrature to its uncertainty.
        size: That uncertainty of each mass, in GeV.
        error: The statistical error of ``size``.
        is_noise: Whether those errors could explain every shift of its members.
        effects: The nuisances that its samples are seen to vary.
    """

    steps: Steps
    size: tuple[float, ...]
    error: tuple[float, ...]
    is_noise: bool
    effects: tuple[str, ...] = ()


@pickled_by_name
class CalibrationPoint(Growing):
    """What was measured at one simulated spectrum.

    Attributes:
        masses: The true ones, in GeV.
        n_events: The simulation's effective size.
        n_fits: The number of samples that were fitted. Files of formats 1 and 2 do not say, and have 200.
        bias: Per mass, relative to it; 0 for a mass of zero.
        error: Per quantity, the relative error of that bias.
        scale: Per quantity, the factor on its interval.
        shift: The bias of fits of the calibration's size: in the search's coordinates, which stay regular at
            N = 0 and keep the masses in order. Files of format 1 have None, and it follows from ``bias``.
        variations: By name, the first of its ``steps``, which for a pair is half their difference.
        residual: The bias of one fit to all the events, in those coordinates. It is applied at any masses.
            Files before format 4 have None.
        residual_errors: Its statistical error.
        varied: By name, all that was measured of each variation. Files before format 4 have none.
    """

    _added: ClassVar = ("residual", "residual_errors", "varied")
    masses: tuple[NonNegativeFloat, ...]
    n_events: PositiveInt
    n_fits: PositiveInt = 200
    bias: tuple[Annotated[float, Field(ge=-1)], ...]
    error: dict[str, NonNegativeFloat]
    scale: dict[str, PositiveFloat]
    shift: tuple[float, ...] | None = None
    variations: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    residual: tuple[float, ...] | None = None
    residual_errors: Steps = ()
    varied: dict[str, VariationShift] = Field(default_factory=dict)


@pickled_by_name
class Closure(Settings):
    """How one mass came out in simulated events that the calibration did not learn from.

    Attributes:
        bias: The mean of fit − truth in GeV, in the second half of the simulation as the first corrects it.
        bias_error: Its statistical error, to which both halves add.
        pull_width: The size of fit − truth that holds 68% of the fits, in units of their errors. It should be
            1.
        coverage: The share of 68% intervals that hold the truth.
    """

    bias: float
    bias_error: float
    pull_width: float
    coverage: float


@pickled_by_name
class Curve(Settings):
    """The points of one figure: what is ``simulated`` at each ``x``, with its ``error``, and what was
    ``learned``.
    """

    x_label: str
    y_label: str
    x: tuple[float, ...]
    simulated: tuple[float, ...]
    error: tuple[float, ...]
    learned: tuple[float, ...]


@pickled_by_name
class Calibration(Stored, Growing):
    """What ``calibrate`` measured. Its detector, its residual bias and its variations hold at any masses.

    Attributes:
        method: The one that was calibrated.
        size: The number of events in each of its fits.
        topology: The chains that were fitted.
        recipe: The settings that made the simulated samples.
        jet_response: That of ``detector``.
        points: One for each simulated spectrum.
        notes: What the simulation was too small to measure. A fit repeats them as warnings.
        learned: The detector, or None if none was learned, as in files of formats 1 and 2.
        errors: That detector's statistical error, as independent shifts of a fit's nuisances.
        spin: The name of the decay angles that its fits assumed.
        closure: By mass: the ``bias`` in GeV with its ``bias_error``, the ``pull_width`` and the
            ``coverage``, in events that the calibration did not learn from.
        flaws: Each reason why it does not close. With any, no result is called calibrated.
        curves: The numbers behind ``plot.calibration``, by the figure's name.
        trend_errors: The part of ``errors`` that is for jets and a MET unlike the simulation's.
        simulation: A mark of its events. Calibrations with the same one share their statistical error.
    """

    _added: ClassVar = ("trend_errors", "simulation")
    _kind: ClassVar = "calibration"
    _newest_version: ClassVar = FORMAT_VERSION
    method: str
    size: PositiveInt
    topology: Topology
    recipe: Recipe
    jet_response: JetResponse
    points: tuple[CalibrationPoint, ...] = Field(min_length=1)
    notes: tuple[str, ...] = ()
    learned: Detector | None = None
    errors: tuple[dict[str, float], ...] = ()
    spin: str = "isotropic"
    closure: dict[str, Closure] = Field(default_factory=dict)
    flaws: tuple[str, ...] = ()
    curves: dict[str, Curve] = Field(default_factory=dict)
    trend_errors: tuple[dict[str, float], ...] = ()
    simulation: str = ""

    @property
    def detector(self) -> Detector:
        """The one that a calibrated fit uses."""
        return (self.learned or self.recipe.detector).replace(jet_response=self.jet_response)

    def tables(self) -> list[Table]:
        """The detector, the points, the closure and the variations, each as headings and rows of text."""
        return [
            _detector_table(self.recipe.detector, self.detector),
            _point_table(self),
            closure_table(self.closure),
            variation_table(self.topology.names, self.points[0].varied),
        ]

    def _summary(self) -> tuple[str, list[Table], list[str]]:
        """The caption, the tables and the warnings that it shows."""
        state = "DOES NOT CLOSE" if self.flaws else "closes" if self.closure else "closure not tested"
        flaws = [f"It does not close: {flaw}." for flaw in self.flaws]
        return (
            f"Calibration of {self.method} for {self.size} events: {state}",
            self.tables(),
            [*flaws, *self.notes],
        )

    __str__ = Stored.__repr__

    def describe(self) -> dict[str, Any]:
        """The calibration's checksum and outline, as a result's provenance names it."""
        content = self.model_dump(mode="json")
        outline = {
            name: content[name] for name in ("method", "size", "jet_response", "notes", "closure", "flaws")
        }
        return {
            "sha256": _digest(content),
            **outline,
            "points": [list(point.masses) for point in self.points],
        } | ({"variations": varied} if (varied := content["points"][0].get("varied")) else {})

    def _content(self) -> dict[str, Any]:
        require_storable(self.detector, "calibration")
        content = self.model_dump(mode="json")
        return {"calibration": content, "sha256": _digest(content)}

    @classmethod
    def _from_content(cls, content: Mapping[str, Any]) -> Self:
        if content.get("sha256") != _digest(content.get("calibration")):
            raise ValueError("it may have been edited, as its checksum is wrong")
        return cls(**content["calibration"])


def _detector_figures(detector: Detector) -> dict[str, str]:
    """What a user would want to know of a detector, as text."""
    pt = np.array([50.0, 400.0])
    jets = pt[:, None] * [1.0, 0.0, 0.0, 1.0]
    scale = detector.jet_scale * np.exp(response_core(detector.jet_response, jets)[0])
    resolution = model_resolution(detector, "jet", pt, 0 * pt)
    noise = detector.met_model.noise(detector.met_soft, np.array([1000.0]))[0]
    return {
        "MET response": f"{detector.met_response:.3f}",
        "jet scale, which the MET follows": f"{detector.jet_scale:.3f}",
        "MET noise at HT = 1 TeV": f"{noise:.0f} GeV",
        "share of MET in a tail": f"{detector.met_model.tail:.0%}",
        "jet / quark at 50 and 400 GeV": "{:.2f}, {:.2f}".format(*scale),
        "jet resolution at 50 and 400 GeV": "{:.1%}, {:.1%}".format(*resolution),
        "electron and muon resolution": f"{detector.electron:.1%}, {detector.muon:.1%}",
        "factors on the files' errors": "{:.2f}, {:.2f}, {:.2f}".format(*detector.file_error_scales),
    }


def _detector_table(declared: Detector, learned: Detector) -> Table:
    """Both detectors side by side."""
    before, after = _detector_figures(declared), _detector_figures(learned)
    return ["detector", "declared", "learned"], [[name, before[name], after[name]] for name in before]


def _point_table(calibration: Calibration) -> Table:
    """The simulated spectra, with what is applied near each."""
    rows = [
        [
            " / ".join(f"{mass:g}" for mass in point.masses),
            f"{point.n_events:,}",
            " / ".join(f"{bias:+.1%}" for bias in point.bias),
            f"{point.scale[calibration.topology.names[0]]:.2f}",
        ]
        for point in calibration.points
    ]
    return ["simulated masses in GeV", "events", "bias that is corrected", "factor on intervals"], rows


def closure_table(closure: Mapping[str, Closure]) -> Table:
    """A row for each mass."""
    rows = [
        [
            name,
            f"{figures.bias:+.1f} ± {figures.bias_error:.1f}",
            f"{figures.pull_width:.2f}",
            f"{figures.coverage:.0%}",
        ]
        for name, figures in closure.items()
    ]
    return ["closure", "bias in GeV", "pull width", "coverage"], rows


def variation_table(names: Sequence[str], varied: Mapping[str, VariationShift]) -> Table:
    """A row for each variation, with its shift of the masses of these ``names`` in its simulation."""
    rows = [
        [
            name,
            *(f"{size:.1f} ± {error:.1f}" for size, error in zip(shift.size, shift.error)),
            "yes" * shift.is_noise,
        ]
        for name, shift in varied.items()
    ]
    return ["variation, in GeV", *names, "may be only noise"], rows


def read_calibration(
    given: Calibration | PathLike | None, method: str, topology: Topology
) -> Calibration | None:
    """The calibration that a user gave, if it is for this method and topology."""
    if given is None:
        return None
    calibration = given if isinstance(given, Calibration) else Calibration.load(given)
    if (calibration.method, calibration.topology) != (method, topology):
        raise SettingsError(
            f"the calibration is for the method {calibration.method} and the masses "
            f"{', '.join(calibration.topology.names)}; this fit is of {method} and "
            f"{', '.join(topology.names)}"
        )
    return calibration


def _digest(content: Any) -> str:
    """The SHA-256 of JSON content."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


SAME_RESPONSE = 0.02  # two responses that are nearer move no mass by more than the model's own bias
_TYPICAL_JET = np.array([[200.0, 0.0, 0.0, 200.0]])
# What experiments call each nuisance, without capitals and punctuation.
_SPELLINGS = {
    "jet_scale": "jes(total)?|jec|jet(energy)?scale|(cms)?scalej",
    "jet_resolution": "jer|jet(energy)?res(olution)?|(cms)?resj",
    "electron_scale": "ele(ctron)?(energy)?scale|egscale|(cms)?scalee",
    "muon_scale": "mu(on)?(momentum)?scale|(cms)?scalem",
    "met_response": "met(response|scale)|(cms)?scalemet",
    "met_soft": "met(soft|noise|res(olution)?)|(met)?unclustered(energy)?",
}


def calibrated_detector(calibration: Calibration, given: Detector | None, of_sample: Detector) -> Detector:
    """The detector to fit with, beside one that the user may have ``given`` and the one ``of_sample``."""
    if calibration.learned is None:
        return (given or of_sample).replace(jet_response=calibration.jet_response)
    if given is not None and given != calibration.detector:
        raise SettingsError("the calibration has learned a detector of its own; give either it or detector")
    return calibration.detector


def _responses(detector: Detector) -> dict[str, float]:
    """The settings that move the masses, each as a factor."""
    core = float(np.exp(response_core(detector.jet_response, _TYPICAL_JET)[0][0]))
    return {"met_response": detector.met_response, "jet_scale": detector.jet_scale, "jet_response": core}


def contradictions(declared: Detector, before: Detector, learned: Detector) -> Iterator[str]:
    """A clause for each response that is ``declared`` unlike ``before``, and was ``learned`` otherwise."""
    mine, usual, theirs = map(_responses, (declared, before, learned))
    for name, value in mine.items():
        if value != usual[name] and abs(value / theirs[name] - 1) > SAME_RESPONSE:
            yield f"{name} is declared as {value:.3f}, and the simulation has {theirs[name]:.3f}"


def mismatches(calibration: Calibration, sample: Sample) -> Iterator[Finding]:
    """Each way in which the calibration does not suit this sample."""
    for flaw in calibration.flaws:
        yield Finding(f"The calibration does not close, so this result is not calibrated: {flaw}.")
    yield from map(Finding, calibration.notes)
    compared, declared = {"selection"} if calibration.learned else {"selection", "detector"}, sample.detector
    mine, theirs = (
        recipe.model_dump(include=compared, exclude={"selection": DATA_ONLY})
        for recipe in (calibration.recipe, recipe_of(sample))
    )
    if changes := list(differences(mine, theirs)):
        yield Finding(
            f"The calibration and the sample have different settings ({changes[0]}). Use the same for both."
        )
    if not calibration.learned or declared in (Detector(), calibration.recipe.detector, calibration.detector):
        return
    for clause in contradictions(declared, calibration.recipe.detector, calibration.detector):
        yield Finding(
            f"The sample's {clause}. The fit used the simulation's. Correct the data, or simulate that "
            "detector.",
            is_fatal=True,
        )
    changed = (name for name, value in declared if value != getattr(calibration.recipe.detector, name))
    yield Finding(
        f"The calibration's detector has replaced the sample's, which declares another {', '.join(changed)} "
        "than the simulation did."
    )


def varied_effects(calibration: Calibration) -> dict[str, tuple[str, ...]]:
    """By variation, the nuisances that its samples were seen to vary."""
    point = calibration.points[0]
    return dict.fromkeys(point.variations, ()) | {name: shift.effects for name, shift in point.varied.items()}


def named_effect(variation: str) -> str | None:
    """The nuisance that a variation of this name stands for, if any."""
    stem = re.sub("[^a-z]", "", variation.partition(":")[0].lower())
    return next((kind for kind, spelling in _SPELLINGS.items() if re.fullmatch(spelling, stem)), None)


def require_counted_once(nuisances: Mapping[str, float], variations: Mapping[str, Iterable[str]]) -> None:
    """Raises if one of the ``variations``, by its name or its effects, stands for one of the
    ``nuisances``.
    """
    for nuisance in nonzero(nuisances):
        kind, label = effect_of(nuisance), nuisance.partition(":")[2]
        for name, effects in variations.items():
            # A shared part and a year's own part of one effect are different uncertainties.
            if kind in (named_effect(name), *effects) and label == name.partition(":")[2]:
                raise SettingsError(
                    f"the uncertainty {nuisance} and the variation {name!r} are the same "
                    "effect, which would count twice; leave one of them out"
                )
