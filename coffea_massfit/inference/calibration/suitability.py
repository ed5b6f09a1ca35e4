"""Whether a calibration suits a sample, and what the user has declared of it."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.inference.records.parts import Finding
from coffea_massfit.model.parameters.nuisances import effect_of, nonzero
from coffea_massfit.sample.accumulator import Sample, recipe_of
from coffea_massfit.sample.records.provenance import differences
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.jet_response import response_core
from coffea_massfit.settings.selection import DATA_ONLY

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


def calibrated_detector(calibration: Calibration, given: Detector | None, own: Detector) -> Detector:
    """The one to fit with, if the user has ``given`` one or not, and the sample has its ``own``."""
    if calibration.learned is None:
        return (given or own).replace(jet_response=calibration.jet_response)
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
