"""An upper limit, from top to bottom."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError, SettingsError, naming
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.inference.calibration.suitability import require_counted_once
from coffea_massfit.inference.fit import with_calibrations
from coffea_massfit.inference.setup.building import distinct_events
from coffea_massfit.inference.setup.categories import PLAIN, Category, Events, about, read_categories
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.model.backgrounds.simulated import (
    Background,
    expected_events,
    read_backgrounds,
    require_like,
)
from coffea_massfit.model.decays.spins import Spin
from coffea_massfit.model.parameters.masses import named
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.normalisation import datasets
from coffea_massfit.sample.variations import as_variation, members_of, read_variations
from coffea_massfit.settings.detector import Detector
from coffea_massfit.studies.exclusion.cls import bounds_of, require_pyhf
from coffea_massfit.studies.exclusion.outcome import Limit
from coffea_massfit.studies.exclusion.templates import Process, channel
from coffea_massfit.studies.exclusion.workspace import workspace_of
from coffea_massfit.toys.sources import SIGNAL

_THREE_SIGMA = 1.35e-3
NEEDS_BACKGROUNDS = (
    "a limit needs simulated backgrounds with their expected yields, such as "
    'backgrounds=[mf.Background(zz, "ZZ", expected=100, uncertainty=0.1)], or [[backgrounds]] in the settings'
)


def _for_each(value: Any, names: Iterable[str], what: str) -> dict[str, Any]:
    """One value for all the categories of these ``names``, or one for each."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    if (found := {str(name): own for name, own in value.items()}).keys() != set(names):
        raise SettingsError(f"{what} needs an entry for each of the categories, by name")
    return found


def _checked(category: Category, is_blind: bool) -> Category:
    """With each event of its data once, or with none if it ``is_blind``."""
    for background in category.backgrounds or [None]:
        if not isinstance(background, Background) or background.expected is None:
            raise SettingsError(
                NEEDS_BACKGROUNDS
                + f"; {getattr(background, 'name', background)!r} has none" * (background is not None)
            )
    read_backgrounds(category.backgrounds, recipe_of(category.sample))
    sample = (
        category.sample[:0] if is_blind or len(category.sample) == 0 else distinct_events(category.sample)[0]
    )
    return replace(category, sample=sample)


def _efficiency(sample: Sample, sum_of_weights: float | None = None) -> float | None:
    """The share of the generated weight that is selected, if that is known."""
    found = datasets(history_of(sample).sources)
    try:
        known = sum(dataset.cross_section or 0.0 for dataset in found) or 1.0
        return expected_events(sample, 1e-3, known, sum_of_weights, SIGNAL) / known
    except SettingsError:
        return None


def _signal(sample: Sample, category: Category, uncertainty: float, variations: Mapping[str, Any]) -> Process:
    """Scaled to one event. A varied sample changes that as far as its efficiency is known to differ."""
    if not isinstance(sample, Sample):
        raise SettingsError(
            f"the simulated signal is a Sample, not a {type(sample).__name__}; select or load one first"
        )
    if len(sample) and not sample.column("weight").sum() > 0:
        raise InputError("the weights of the simulated signal must add up to more than zero")
    require_like(sample, recipe_of(category.sample), "the simulated signal")
    nominal, varied = _efficiency(sample), {}
    for name, variation in ((name, as_variation(variation)) for name, variation in variations.items()):
        members = members_of(name, variation, sample)
        shares = (_efficiency(member) if isinstance(member, Sample) else None for member in members)
        factors = [share / nominal if share and nominal else 1.0 for share in shares]
        varied[name] = variation.combine, list(zip(members, factors))
    of_backgrounds = (name for background in category.backgrounds for name in background.variations or ())
    require_counted_once(category.uncertainties or {}, dict.fromkeys([*varied, *of_backgrounds], ()))
    return Process(SIGNAL, sample, 1.0, uncertainty, varied)


def _positive(value: Any, what: str) -> Any:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise SettingsError(f"{what} must be a positive number, not {value!r}")
    return value


def limit(
    sample: Events,
    simulated: Sample | Mapping[str, Sample],
    true_masses: Any,
    *,
    backgrounds: Iterable[Background] = (),
    cross_section: float | Mapping[str, float] | None = None,
    luminosity: float | Mapping[str, float] | None = None,
    sum_of_weights: float | Mapping[str, float] | None = None,
    signal_uncertainty: float = 0.0,
    uncertainties: Mapping[str, float] | None = None,
    variations: Mapping[str, Any] | None = None,
    detector: Detector | None = None,
    calibration: Calibration | PathLike | None = None,
    hypothesis: str = "cascade",
    spin: Spin = None,
    use_weights: bool = True,
    blind: bool = False,
    n_toys: int = 40_000,
    seed: int = 0,
) -> Limit:
    """The 95% CLs upper limit on the number of selected signal events, at one set of masses.

    Each event's likelihood ratio at those masses is binned, with bins that the simulation alone chooses. pyhf
    holds the model of the counts, with the simulation's statistical errors. Its asymptotic formulae serve if
    every bin has ten events, and else toys of that model do. It needs the ``limits`` extra.

    Args:
        sample: The data, in which each event counts once; or categories, as for ``fit``. It may be empty.
        simulated: Signal events under the same cuts; for categories, one sample for each by name. Their
            shares follow their luminosities and efficiencies, or without luminosities their sums of weights.
        true_masses: Those of the simulated signal, in GeV.
        backgrounds: Every one that matters, each with an expected yield.
        cross_section: The signal's, in pb; by default the ``xsec`` in the fileset's metadata. It gives the
            limit on the signal strength. For categories it may be given by name.
        luminosity: In 1/fb; for categories, by name. It gives the limit on the cross-section.
        sum_of_weights: Of all the signal events that were generated, if the files do not tell; alike.
        signal_uncertainty: Of the signal's yield, as a fraction, such as that of the luminosity.
        uncertainties: As for ``fit``. They change the signal and the backgrounds together.
        variations: Those of the signal, as for ``calibrate``; for categories, each may be given by name.
            A background has its own.
        detector: As for ``fit``.
        calibration: As for ``fit``. Only its detector is used.
        hypothesis: As for ``fit``.
        spin: As for ``fit``.
        use_weights: Whether to honour the simulation's weights, which may be negative.
        blind: Whether to give only the expected limits. No event of ``sample`` is then looked at.
        n_toys: The number of toys, at least 2,000.
        seed: For the toys.

    Examples:
        >>> import coffea_massfit as mf
        >>> signal = mf.generate((540, 177, 143, 96), 200, smearing=0.05).sample()
        >>> other = mf.generate((900, 420, 300, 60), 200, seed=1, smearing=0.05).sample()
        >>> rare = mf.Background(other, "other chain", expected=0.01)
        >>> round(mf.limit(signal[:0], signal, (540, 177, 143, 96), backgrounds=[rare]).observed)
        3
    """
    require_pyhf()
    require_count(n_toys, "n_toys", 2000)
    require_count(seed, "seed", 0)
    _positive(signal_uncertainty or None, "signal_uncertainty")
    options = Options("likelihood", hypothesis, spin=spin)
    common = {
        "backgrounds": backgrounds,
        "uncertainties": uncertainties,
        "detector": detector,
        "calibration": calibration,
    }
    categories = read_categories(sample, **common, use_weights=use_weights)
    for what, value in {"simulated": simulated, "luminosity": luminosity}.items():
        if len(categories) > 1 and value is not None and not isinstance(value, Mapping):
            raise SettingsError(f"{what} needs an entry for each of the categories, by name")
    samples = _for_each(simulated, categories, "simulated")
    stated = {"luminosity": luminosity, "cross_section": cross_section, "sum_of_weights": sum_of_weights}
    luminosities, sections, sums = (
        {name: _positive(own, what) for name, own in _for_each(value, categories, what).items()}
        for what, value in stated.items()
    )
    if cross_section is not None and luminosity is None:
        raise SettingsError("a cross_section needs a luminosity in 1/fb too")
    varied = {
        source: _for_each(own, categories, f"the variation {source!r}")
        for source, own in read_variations(variations).items()
    }

    signals, selected, predicted = {}, {}, {}
    for name, category in categories.items():
        with naming(name):
            categories[name] = category = _checked(category, blind)
            own = {source: by_name[name] for source, by_name in varied.items() if by_name[name] is not None}
            signals[name] = _signal(samples[name], category, signal_uncertainty, own)
            section = sections[name] or sum(
                dataset.cross_section or 0.0 for dataset in datasets(history_of(samples[name]).sources)
            )
            if luminosities[name] and len(samples[name]):
                events = expected_events(
                    samples[name], luminosities[name], section or 1.0, sums[name], "the simulated signal"
                )
                selected[name], predicted[name] = events / (section or 1.0), events if section else None
    if not any(map(len, samples.values())):
        raise InputError("no event of the simulated signal passes the selection")
    shares = {
        name: predicted.get(name) or selected.get(name) or columns_of(sample).weight.sum()
        for name, sample in samples.items()
    }
    decay = options.decay(recipe_of(next(iter(samples.values()))))
    masses, channels = decay.read(true_masses, "true masses"), []
    for name, category in with_calibrations(
        {name: category for name, category in categories.items() if shares[name]}, options
    ).items():
        with naming(name):
            signal = signals[name]._replace(expected=shares[name] / sum(shares.values()))
            channels.append(channel(name, category, signal, masses, options))

    workspace = workspace_of(channels, blind)
    found = bounds_of(workspace, n_toys, seed)
    notes = [
        about(name, "No simulated signal is selected, so it takes no part.")
        for name in categories
        if not shares[name]
    ]
    if not blind and found.p_value < _THREE_SIGMA:
        notes.append(
            "The data hold a clear excess of events like this signal, so the limit is weak. Fit them with "
            "mf.fit, and call mf.significance (massfit run --significance), which allows for the search "
            "over masses."
        )
    total = sum(luminosities.values()) if luminosity else None
    return Limit(
        masses=named(decay.reported, masses[[decay.masses.index(name) for name in decay.reported]]),
        observed=None if blind else found.observed,
        expected=found.expected,
        p_value=None if blind else found.p_value,
        calculator=found.calculator,
        workspace=workspace,
        efficiency=sum(selected.values()) / (1000 * total)
        if total
        else _efficiency(samples[PLAIN], sums[PLAIN])
        if PLAIN in samples
        else None,
        luminosity=total,
        predicted=sum(own or 0.0 for own in predicted.values())
        if all(predicted.values()) and predicted
        else None,
        notes=tuple(notes),
    )
