"""Other simulations, or other weights on the same events, that stand for a systematic uncertainty."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError, MassFitWarning, SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.columns import named_factors
from coffea_massfit.sample.normalisation import datasets, scales, selected_cross_section
from coffea_massfit.sample.provenance import PDF_WEIGHTS, SCALE_WEIGHTS, SUMS_IN_RUNS
from coffea_massfit.settings.base import choose

COMBINATIONS = ("envelope", "rms", "hessian")
_CENTRAL_SCALE = 4  # its place among NanoAOD's nine
_WITH_ALPHA_S = (33, 43, 103)  # the sizes of PDF4LHC's and NNPDF's sets whose last two members vary αs
Member = Sample | Array
"""Another sample, or a factor on the weight of each nominal event."""


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Variation:
    """One systematic uncertainty, as varied copies of a simulation. Each shifts the fitted masses.

    Attributes:
        members: A list of samples, or of arrays with one number for each event of the nominal sample. A name
            stands for weights that the sample has kept: a branch in ``Ntuple.varied_weights``, or a variation
            of coffea's ``Weights``, where ``"pileup"`` gives ``pileupUp`` and ``pileupDown``. In a limit, two
            members are the up and the down side of one nuisance.
        combine: ``"envelope"`` takes the largest shift, as for the scales. ``"rms"`` takes their root mean
            square, as for PDF replicas. ``"hessian"`` adds them in quadrature, as for PDF eigenvectors. The
            default is the envelope, or ``"hessian"`` for ``"LHEPdfWeight"``.
        given: Whether the arrays are ``"factors"`` on the nominal weights, or varied ``"weights"``. By
            default all are read in the way that lies nearer to the nominal, with a warning if both are near.
        yield_factors: For each member that is a sample, its yield over the nominal one. By default that is
            the ratio of their efficiencies, or 1 if the samples do not tell.

    Examples:
        >>> import coffea_massfit as mf
        >>> mf.Variation("LHEPdfWeight", combine="hessian").members
        ('LHEPdfWeight',)
    """

    members: Any
    combine: str = ""
    _: KW_ONLY
    given: str | None = None
    yield_factors: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        members = self.members
        is_list = isinstance(members, list | tuple) and not all(
            isinstance(member, Real) for member in members
        )
        object.__setattr__(self, "members", members := tuple(members) if is_list else (members,))
        is_pdf = any(isinstance(member, str) and member == PDF_WEIGHTS for member in members)
        if is_pdf and not self.combine:
            message = (
                f'{PDF_WEIGHTS} is taken as a Hessian set. State combine="hessian", or "rms" for replicas.'
            )
            warnings.warn(message, MassFitWarning, stacklevel=3)
        combine = self.combine or ("hessian" if is_pdf else "envelope")
        object.__setattr__(self, "combine", choose("combine", combine, COMBINATIONS))
        object.__setattr__(self, "given", self.given and choose("given", self.given, ("factors", "weights")))
        if (factors := self.yield_factors) is not None:
            if len(factors) != len(samples_in([self])) or not all(0 < factor < np.inf for factor in factors):
                raise SettingsError("yield_factors needs a positive number for each member that is a sample")
            object.__setattr__(self, "yield_factors", tuple(map(float, factors)))


def samples_in(variations: Iterable[Variation]) -> list[Sample]:
    return [member for variation in variations for member in variation.members if isinstance(member, Sample)]


def as_variation(given: Any) -> Variation:
    """One sample, a pair or a name counts by its root mean square: for a pair, also if both move one way."""
    if isinstance(given, Variation):
        return given
    is_long = isinstance(given, list | tuple) and len(given) > 2
    return Variation(given, "" if is_long or (isinstance(given, str) and given in SUMS_IN_RUNS) else "rms")


def _with_central_scale(table: Array) -> Array:
    """Rows of scale weights in nine columns. Some samples leave the central one out, and so have eight."""
    table = np.pad(table, [(0, 0), (0, max(9 - table.shape[1], 0))], constant_values=np.nan)
    has_eight = np.isfinite(table).sum(axis=1, keepdims=True) == 8
    return np.where(has_eight, np.insert(table, _CENTRAL_SCALE, 1.0, axis=1)[:, :-1], table)


def generated_means(name: str, nominal: Sample) -> Array | None:
    """The mean of each of these weights over all generated events, if every input file tells it."""
    sources, scale = history_of(nominal).sources, scales(history_of(nominal).sources)
    read = [source for source in sources if source.stop > source.start]
    rows = [np.array([dict(source.varied_means).get(name, ())], float) for source in read]
    rows = [_with_central_scale(row) if name == SCALE_WEIGHTS and row.size == 8 else row for row in rows]
    if len({row.size for row in rows}) != 1 or not rows[0].size:
        return None
    shares = [(source.sum_of_weights or 1.0) * scale.get(source.dataset, 1.0) for source in read]
    return np.asarray(np.average(np.vstack(rows), axis=0, weights=shares))


def _kept(name: str, nominal: Sample, combine: str, of_efficiency: bool) -> list[Array]:
    """The factors that the sample has kept under this name, by NanoAOD's conventions if it is one of its."""
    column = columns_of(nominal).varied_weights
    fields = column.dtype.names or ()
    named = [field for field in fields if re.fullmatch(rf"{re.escape(name)}(\[\d+\]|Up|Down|)", field)]
    if not named:
        known = ", ".join(dict.fromkeys(field.partition("[")[0] for field in fields)) or "none"
        raise SettingsError(
            f"the sample has kept no weights named {name!r} (it has {known}); name that branch in "
            "ntuple.varied_weights, or give coffea's Weights to Sample.from_objects"
        )
    table = np.column_stack(
        [column[field] for field in sorted(named, key=lambda field: field.endswith("Down"))]
    )
    has_usual_scales = name == SCALE_WEIGHTS and len(named) in (8, 9)
    table = _with_central_scale(table.astype(float)) if has_usual_scales else table.astype(float)
    if lacking := np.count_nonzero(np.isnan(table).any(axis=1)):
        raise SettingsError(
            f"{lacking:,} of {len(table):,} selected events lack some or all of the weights {name}: their "
            "lists are empty or shorter, or their files have no such branch"
        )
    if (
        of_efficiency
        and (means := generated_means(name, nominal)) is not None
        and len(means) == table.shape[1]
    ):
        table = table / means
    if not has_usual_scales and (name != PDF_WEIGHTS or len(named) < 2):
        return list(table.T)
    central = table[:, [place := _CENTRAL_SCALE if has_usual_scales else 0]]
    members = list(np.divide(table, central, out=np.ones(table.shape), where=central != 0).T)
    del members[place]
    if name == PDF_WEIGHTS and len(named) in _WITH_ALPHA_S:  # half their difference adds in quadrature
        *members, lower, higher = members
        members.append(1 + (higher - lower) / 2 * (np.sqrt(len(members) + 1) if combine == "rms" else 1))
    return members


def _table(given: Any, n_events: int) -> Array:
    """Rows of one number per event, from one such array or a table of them."""
    try:
        table = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise SettingsError(f"a {type(given).__name__} is neither a sample nor an array of weights") from None
    table = table.T if table.shape[-1] != n_events else table
    if table.ndim != 2 or table.shape[1] != n_events:
        raise SettingsError(
            f"it needs one weight for each of the {n_events:,} selected events, and has an array of the "
            f"shape {np.shape(given)}. Let the sample keep the weights, and name them"
        )
    return table


def _array_factors(name: str, variation: Variation, nominal: Sample) -> dict[int, Array]:
    """By its place among the members, each array as rows of factors. All are read in one way."""
    weights = nominal.column("weight")
    tables = {
        k: _table(member, len(weights))
        for k, member in enumerate(variation.members)
        if not isinstance(member, Sample | str)
    }
    ratios = {
        k: np.divide(table, weights, out=np.ones(table.shape), where=weights != 0)
        for k, table in tables.items()
    }
    readings = {"weights": ratios, "factors": tables}
    if variation.given or not tables or (weights == 1).all():
        return readings[variation.given or "factors"]
    # A negative factor counts as far off: under weights of ±1, the two readings differ only in their signs.
    distances = {
        way: float(abs(np.log(np.vstack(list(factors.values())).clip(0) + 1e-3)).mean())
        for way, factors in readings.items()
    }
    nearer, farther = sorted(distances, key=distances.__getitem__)
    if distances[farther] < 2 * distances[nearer]:
        message = (
            f"The arrays of the variation {name!r} are taken as {nearer}, but could be {farther}. State "
            f'given="{nearer}".'
        )
        warnings.warn(message, MassFitWarning, stacklevel=4)
    return readings[nearer]


@contextmanager
def _naming(variation: str) -> Iterator[None]:
    try:
        yield
    except SettingsError as error:
        raise SettingsError(f"the variation {variation!r}: {error}") from error


def members_of(
    name: str, variation: Variation, nominal: Sample, *, of_efficiency: bool = False
) -> list[Member]:
    """The members of a variation, each checked against its ``nominal`` sample.

    Those ``of_efficiency`` lack what only changes the total cross-section, as far as the files tell.
    """
    found: list[Member] = []
    with _naming(name):
        arrays = _array_factors(name, variation, nominal)
        for k, given in enumerate(variation.members):
            if not isinstance(given, Sample):
                found += (
                    list(arrays[k])
                    if k in arrays
                    else _kept(given, nominal, variation.combine, of_efficiency)
                )
            elif len(given) == 0 or given.topology != nominal.topology:
                raise SettingsError("each of its samples needs events, and the topology of the nominal one")
            else:
                found.append(given)
    for factors in (member for member in found if not isinstance(member, Sample)):
        if not np.isfinite(factors).all() or not factors @ nominal.column("weight") > 0:
            raise InputError(
                f"the variation {name!r} needs a finite weight for every event, and weights that add up to "
                "more than zero"
            )
    return found


def efficiency(sample: Sample, sum_of_weights: float | None = None) -> float | None:
    """The share of the generated weight that is selected, if that is known."""
    sources = history_of(sample).sources if sample.cutflow else ()  # a slice is no longer what they held
    cross_section = sum(dataset.cross_section or 0.0 for dataset in datasets(sources)) or 1.0
    try:
        return (
            selected_cross_section(columns_of(sample), sources, cross_section, sum_of_weights) / cross_section
        )
    except SettingsError:
        return None


def _yield_factor(nominal: Sample, member: Sample) -> float:
    """The ratio of their efficiencies; or of their weights, if they are shifted copies of the same events."""
    origins = [
        {dataset.origin for dataset in datasets(history_of(sample).sources)} for sample in (member, nominal)
    ]
    if origins[0] == origins[1] and (varied := efficiency(member)) and (usual := efficiency(nominal)):
        return varied / usual
    # No shift of a scale turns a lepton.
    first, second = (
        azimuth(columns.p4[columns.last_two([0])][:, 0, 1]).round(5)
        for columns in map(columns_of, (member, nominal))
    )
    is_copy = np.isin(first, second).sum() > max(len(first), len(second)) / 2
    return float(member.column("weight").sum() / nominal.column("weight").sum()) if is_copy else 1.0


def _yield_factors(variation: Variation, nominal: Sample) -> tuple[float, ...]:
    return variation.yield_factors or tuple(
        _yield_factor(nominal, sample) for sample in samples_in([variation])
    )


def with_yields(
    variation: Variation, nominal: Sample, members: Sequence[Member]
) -> list[tuple[Member, float]]:
    """Each of its ``members`` with the factor on the yield that its weights do not already hold."""
    stated = iter(_yield_factors(variation, nominal))
    return [(member, next(stated) if isinstance(member, Sample) else 1.0) for member in members]


def keeping_arrays(
    nominal: Sample, variations: Mapping[str, Variation]
) -> tuple[Sample, dict[str, Variation]]:
    """The sample with these variations' arrays among its kept weights, and variations that name them.

    So they stay with their events in any part of the sample, and so do the factors on its yield.
    """
    added, named = dict[str, Array](), {}
    for name, variation in variations.items():
        members = list(variation.members)
        with _naming(name):
            arrays = _array_factors(name, variation, nominal)
        for k, table in arrays.items():
            members[k] = label = f"{name}, member {k}"
            added |= {f"{label}[{j}]": factors for j, factors in enumerate(table)}
        named[name] = Variation(members, variation.combine, yield_factors=_yield_factors(variation, nominal))
    if not added:
        return nominal, named
    columns = columns_of(nominal)
    kept = {field: columns.varied_weights[field] for field in columns.varied_weights.dtype.names or ()}
    columns = replace(columns, varied_weights=named_factors(kept | added, len(columns)))
    return Sample(columns, recipe_of(nominal), history_of(nominal)), named


def varied_sample(nominal: Sample, member: Member, factor: float) -> tuple[Sample, float]:
    """The member's events, and the whole factor on the nominal yield."""
    if isinstance(member, Sample):
        return member, factor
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
    return {str(name): variation for name, variation in (given or {}).items()}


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
