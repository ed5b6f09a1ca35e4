"""Other simulations, or other weights on the same events, that stand for a systematic uncertainty."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.records.columns import named_factors
from coffea_massfit.settings.base import choose

COMBINATIONS = ("envelope", "rms", "hessian")
Member = Sample | Array
"""Another sample, or a factor on the weight of each nominal event."""


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Variation:
    """One systematic uncertainty, as varied copies of a simulation. Each shifts the fitted masses.

    Attributes:
        members: A list of samples, or of arrays with one number for each event of the nominal sample. Those
            are the varied weights or factors on the nominal ones, whichever reading lies nearer to the
            nominal. A name stands for weights that the sample has kept: a branch in
            ``Ntuple.varied_weights``, or a variation of coffea's ``Weights``, where ``"pileup"`` gives
            ``pileupUp`` and ``pileupDown``.
        combine: ``"envelope"`` takes the largest shift, as for the scales. ``"rms"`` takes their root mean
            square, as for PDF replicas. ``"hessian"`` adds them in quadrature, as for PDF eigenvectors.

    Examples:
        >>> import coffea_massfit as mf
        >>> mf.Variation("LHEPdfWeight", combine="hessian").members
        ('LHEPdfWeight',)
    """

    members: Any
    combine: str = "envelope"

    def __post_init__(self) -> None:
        given = self.members
        is_list = isinstance(given, list | tuple) and not all(isinstance(own, Real) for own in given)
        object.__setattr__(self, "members", tuple(given) if is_list else (given,))
        object.__setattr__(self, "combine", choose("combine", self.combine, COMBINATIONS))


def as_variation(given: Any) -> Variation:
    """One sample, a pair or a name counts by its root mean square: for a pair, also if both move one way."""
    if isinstance(given, Variation):
        return given
    return Variation(given, "envelope" if isinstance(given, list | tuple) and len(given) > 2 else "rms")


def _kept(name: str, nominal: Sample) -> list[Array]:
    """The factors that the sample has kept under this name."""
    column = columns_of(nominal).varied_weights
    fields = column.dtype.names or ()
    own = [field for field in fields if re.fullmatch(rf"{re.escape(name)}(\[\d+\]|Up|Down|)", field)]
    if not own:
        known = ", ".join(dict.fromkeys(field.partition("[")[0] for field in fields)) or "none"
        raise SettingsError(
            f"the sample has kept no weights named {name!r} (it has {known}); name that branch in "
            "ntuple.varied_weights, or give coffea's Weights to Sample.from_objects"
        )
    return [column[field].astype(float) for field in sorted(own, key=lambda field: field.endswith("Down"))]


def _factors(given: Any, nominal: Sample) -> list[Array]:
    """From an array of one weight per event, or from a table of such arrays."""
    weights = nominal.column("weight")
    try:
        table = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise SettingsError(f"a {type(given).__name__} is neither a sample nor an array of weights") from None
    table = table.T if table.shape[-1] != len(weights) else table
    if table.ndim != 2 or table.shape[1] != len(weights):
        raise SettingsError(
            f"it needs one weight for each of the {len(weights):,} selected events, and has an array of the "
            f"shape {np.shape(given)}. Let the sample keep the weights, and name them"
        )
    ratios = np.divide(table, weights, out=np.ones(table.shape), where=weights != 0)
    # A negative factor counts as far off: under weights of ±1, the two readings differ only in their signs.
    return list(min(ratios, table, key=lambda factors: float(abs(np.log(factors.clip(0) + 1e-3)).mean())))


def members_of(name: str, variation: Variation, nominal: Sample) -> list[Member]:
    """Those of the variation of this ``name``, each checked against its ``nominal`` sample."""
    found: list[Member] = []
    try:
        for given in variation.members:
            if not isinstance(given, Sample):
                found += _kept(given, nominal) if isinstance(given, str) else _factors(given, nominal)
            elif len(given) == 0 or given.topology != nominal.topology:
                raise SettingsError("each of its samples needs events, and the topology of the nominal one")
            else:
                found.append(given)
    except SettingsError as error:
        raise SettingsError(f"the variation {name!r}: {error}") from error
    for factors in (own for own in found if not isinstance(own, Sample)):
        if not np.isfinite(factors).all() or not factors @ nominal.column("weight") > 0:
            raise InputError(
                f"the variation {name!r} needs a finite weight for every event, and weights that add up to "
                "more than zero. Datasets that are joined must all have the same weights."
            )
    return found


def keeping_arrays(
    nominal: Sample, variations: Mapping[str, Variation]
) -> tuple[Sample, dict[str, Variation]]:
    """The sample with these variations' arrays among its kept weights, and variations that name them.

    So they stay with their events in any part of the sample.
    """
    added, named = dict[str, Array](), {}
    for name, variation in variations.items():
        members = list(variation.members)
        for k, member in enumerate(members):
            if not isinstance(member, Sample | str):
                members[k] = label = f"{name}, member {k}"
                arrays = members_of(name, Variation([member]), nominal)
                added |= {f"{label}[{j}]": np.asarray(factors) for j, factors in enumerate(arrays)}
        named[name] = Variation(members, variation.combine)
    if not added:
        return nominal, named
    columns = columns_of(nominal)
    kept = {field: columns.varied_weights[field] for field in columns.varied_weights.dtype.names or ()}
    columns = replace(columns, varied_weights=named_factors(kept | added, len(columns)))
    return Sample(columns, recipe_of(nominal), history_of(nominal)), named


def varied_sample(nominal: Sample, member: Member) -> tuple[Sample, float]:
    """The member's events, and the factor on the nominal yield. Another sample gives only a shape."""
    if isinstance(member, Sample):
        return member, 1.0
    columns = columns_of(nominal)
    weights = columns.weight * member
    return Sample(replace(columns, weight=weights), recipe_of(nominal)), float(
        weights.sum() / columns.weight.sum()
    )


def read_variations(given: Any) -> dict[str, Any]:
    """A user's mapping, by names that no other uncertainty has."""
    if not isinstance(given or {}, Mapping):
        raise SettingsError(f'variations look like {{"JER": (up, down)}}, not {given!r}')
    for name in given or {}:
        if not str(name).strip() or name in ("statistical", "calibration", "method", "quark shower"):
            raise SettingsError(f"the variation {name!r} needs another name")
    return {str(name): own for name, own in (given or {}).items()}


def independent(shifts: Sequence[Array] | Array, combine: str, in_gev: Array) -> Array:
    """From the members' ``shifts``, rows that add in quadrature to the uncertainty.

    ``in_gev`` are the same shifts of the masses. The first row of a pair is half its difference.
    """
    rows = np.array(shifts)
    if len(rows) == 2:
        rows = np.array([rows[0] - rows[1], rows[0] + rows[1]]) / np.sqrt(2)
    if (
        combine == "envelope"
    ):  # one factor keeps the masses' correlations, and reaches each one's largest shift
        return np.asarray(rows * (abs(in_gev).max(axis=0) / (np.linalg.norm(in_gev, axis=0) + 1e-12)).max())
    return np.asarray(rows / np.sqrt(len(rows) if combine == "rms" else 1))
