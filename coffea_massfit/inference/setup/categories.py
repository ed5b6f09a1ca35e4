"""A user's categories of events, each checked and with all its options."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from itertools import combinations
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.parameters.nuisances import read_nuisances
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of
from coffea_massfit.settings.detector import Detector

PLAIN = ""  # the name of the one category that a plain sample is


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Category:
    """One year, channel or collision energy in a fit of several. All share the masses.

    An option that is left out is that of ``fit``.

    Attributes:
        sample: The events, with their own selection. None may be in another category too.
        detector: As for ``fit``.
        calibration: As for ``fit``.
        backgrounds: As for ``fit``. Those with the same name in several categories share their
            ``uncertainty``, and ``"ttZ:2017"`` is one category's alone.
        uncertainties: As for ``fit``, and besides those. One name is one parameter in all categories, so
            ``"jet_scale"`` is shared and ``"jet_scale:2017"`` is not.
        use_weights: As for ``fit``.

    Examples:
        >>> import coffea_massfit as mf
        >>> sample = mf.generate((540, 177, 143, 96), 40, smearing=0.03).sample()
        >>> first = mf.Category(sample[:20], uncertainties={"jet_scale:2017": 0.02})
        >>> result = mf.fit({"2017": first, "2018": sample[20:]})
        >>> result.n_events, result.categories["2018"].n_events
        (40, 20)
    """

    sample: Sample
    _: KW_ONLY
    detector: Detector | None = None
    calibration: Calibration | PathLike | None = None
    backgrounds: Any = ()
    uncertainties: Mapping[str, float] | None = None
    use_weights: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.sample, Sample):
            raise SettingsError(
                f"a fit needs a Sample, not a {type(self.sample).__name__}; select or load one first"
            )
        if not isinstance(self.detector, Detector | None):
            raise SettingsError(f"detector must be a Detector, not a {type(self.detector).__name__}")
        given = () if self.backgrounds is None else self.backgrounds
        object.__setattr__(self, "backgrounds", tuple(given) if isinstance(given, Iterable) else (given,))
        object.__setattr__(self, "uncertainties", read_nuisances(self.uncertainties))


OWN_OPTIONS = tuple(field.name for field in fields(Category)[1:])
Events = Sample | Category | Mapping[str, Sample | Category]


def _identities(sample: Sample) -> list[Array]:
    """By event, keys of which one is the same for the same event under any selection and correction.

    Simulated events repeat their numbers freely, so those need the same MET or the same leptons too.
    """
    columns = columns_of(sample)
    numbers = np.column_stack([columns.run, columns.luminosity_block, columns.event]).astype(np.uint64)
    leptons = (columns.p4[..., 3] * (columns.flavour != 0)).max(axis=1)
    is_numbered = columns.is_data & (columns.event > 0) & (columns.run > 1)
    marks = columns.met[:, 0], np.where(is_numbered, 0.0, np.where(leptons > 0, leptons, columns.met[:, 1]))
    return [np.column_stack([numbers, mark.copy().view(np.uint64)]).view("V32").ravel() for mark in marks]


def _require_apart(samples: Mapping[str, Sample]) -> None:
    """Raises if an event is in two of them."""
    keys = {name: _identities(sample) for name, sample in samples.items()}
    for first, second in combinations(keys, 2):
        shared = np.any([np.isin(own, other) for own, other in zip(keys[first], keys[second])], axis=0)
        if shared.any():
            run, event = (samples[first].column(name)[shared.argmax()] for name in ("run", "event"))
            raise InputError(
                f"the categories {first!r} and {second!r} share {shared.sum():,} events, such as event "
                f"{event} of run {run}. Make their selections exclusive."
            )


def _completed(name: str, category: Category, common: Category, names: Iterable[str]) -> Category:
    """With the ``common`` options that it does not set. A label that names a category is for that one."""
    others = set(names) - {name}
    shared = {
        key: size for key, size in (common.uncertainties or {}).items() if key.partition(":")[2] not in others
    }
    return replace(
        category,
        detector=category.detector or common.detector,
        calibration=category.calibration or common.calibration,
        backgrounds=category.backgrounds or common.backgrounds,
        uncertainties=shared | dict(category.uncertainties or {}),
        use_weights=next(
            flag for flag in (category.use_weights, common.use_weights, True) if flag is not None
        ),
    )


def read_categories(given: Any, **common: Any) -> dict[str, Category]:
    """By name, with the ``common`` options of ``Category`` filled in.

    A plain sample is the one named ``PLAIN``.
    """
    given = given if isinstance(given, Mapping) else {PLAIN: given}
    if list(given) != [PLAIN] and len({str(name).strip() for name in given} - {""}) < max(len(given), 1):
        raise SettingsError("a fit of categories needs at least one, and a name of its own for each")
    found = {str(name): own if isinstance(own, Category) else Category(own) for name, own in given.items()}
    (first, leading), *_ = found.items()
    shared = Category(leading.sample, **common)
    if len(found) > 1 and any(
        isinstance(background, Background) and background.expected for background in shared.backgrounds
    ):
        raise SettingsError("a background's expected yield is for one category; give it to that Category")
    for name, category in found.items():
        if category.sample.topology != leading.sample.topology:
            raise SettingsError(f"the categories {first!r} and {name!r} have different topologies")
    if len(found) > 1:
        _require_apart({name: own.sample for name, own in found.items() if len(own.sample)})
    return {name: _completed(name, own, shared, found) for name, own in found.items()}


def about(name: str, sentence: str) -> str:
    """A sentence that says which category it is about, if that has a name."""
    return sentence if name == PLAIN else f"In the category {name}: {sentence}"
