"""The tables of the settings file that only the ``massfit`` command reads."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, cast

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import addresses
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Settings

_NUMBER = r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)"
_MEASUREMENT = re.compile(rf"{_NUMBER}(?:(?:\+-|\+/-|±){_NUMBER}|\+{_NUMBER}-{_NUMBER})", re.IGNORECASE)


def read_measurement(text: Any) -> tuple[float, float | tuple[float, float]]:
    """A value and its error, or its errors (down, up).

    >>> read_measurement("77.0 +- 0.5"), read_measurement("77 +0.6 -0.4")
    ((77.0, 0.5), (77.0, (0.4, 0.6)))
    """
    match = _MEASUREMENT.fullmatch("".join(str(text).replace("−", "-").split()))
    if match is None:
        raise SettingsError(f'a measurement is written "77.0+-0.5" or "77.0+0.6-0.4", not {text!r}')
    value, both, up, down = match.groups()
    return float(value), float(both) if both else (float(down), float(up))


class CorrelatedEdges(Settings):
    values: dict[str, float]
    covariance: tuple[tuple[float, ...], ...]


class FitSettings(Settings):
    """The fit, and the studies that follow it.

    Attributes:
        methods: Among ``"likelihood"``, ``"chi2"``, ``"relative_xi2"`` and ``"xi2"``. By default they are the
            likelihood, and ξ² for comparison.
        hypothesis: The decay, as for ``mf.fit``.
        spin: The spins that are assumed, such as ``"SFSF"`` or ``"top"``. By default the decays are
            isotropic.
        compare: Whether to fit and rank every hypothesis.
        measure_spin: Whether to rank the assignments of spins.
        significance: The number of pseudo-experiments for the p-value of the backgrounds alone.
        checks: Whether to test the events against other decays.
        uncertainties: Fractions by nuisance, such as ``{ jet_scale = 0.02, luminosity = 0.016 }``.
        constraints: Measurements of endpoints, masses or differences, such as ``{ mll = "77.0 +- 0.5" }``.
        correlated_edges: Endpoints as ``values`` by name, with their ``covariance``.
        measure_edge: Whether to constrain the dilepton edge by the events with one dilepton.
        edges_follow_scales: Whether the endpoints were measured with the same detector.
        fixed: Masses to hold, in GeV by name.
        identical: Whether both chains have the same masses.
        tie: The masses that stay shared if they have not.
        start: Masses to fit from, instead of searching.
        combinations: For ξ², each event's ``"best"`` combination, or the ``"sum"`` of all.
        cap: The most that one event adds to ξ² or χ².
        xi2_max: The paper's cut on the total ξ², in (100 GeV)⁴.
        constraint_scale: The ξ² that counts as one unit of a constraint's χ².
        jet_scale_uncertainty: The rise of the jets' energy for which the masses' shift is shown. It is for
            information only, and is not in the intervals.
        use_weights: Whether to honour the events' weights.
        built_in_backgrounds: Whether the likelihood has its own backgrounds beside yours.
        calibration: The file from ``massfit calibrate``.
        calibration_fits: The number of fits at each point, where ``[[simulation]]`` gives the calibration.
    """

    methods: tuple[str, ...] = ()
    hypothesis: str = "cascade"
    spin: str | None = None
    compare: bool = False
    measure_spin: bool = False
    significance: NonNegativeInt = 0
    checks: bool = True
    uncertainties: dict[str, float] = Field(default_factory=dict)
    constraints: dict[str, str] = Field(default_factory=dict)
    correlated_edges: CorrelatedEdges | None = None
    measure_edge: bool = False
    edges_follow_scales: bool = False
    fixed: dict[str, float] = Field(default_factory=dict)
    identical: bool = True
    tie: tuple[str, ...] = ()
    start: tuple[float, ...] | None = None
    combinations: Literal["best", "sum"] = "best"
    cap: PositiveFloat | None = None
    xi2_max: PositiveFloat | None = None
    constraint_scale: PositiveFloat | None = None
    jet_scale_uncertainty: PositiveFloat | None = 0.01
    use_weights: bool = True
    built_in_backgrounds: bool = True
    calibration: str | None = None
    calibration_fits: int = Field(default=200, ge=10)


def paths_beside(path: PathLike, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(addresses.beside(path, name) for name in names)


def hook_beside(path: PathLike, hook: str | None) -> str | None:
    """A hook in a file counts from the folder of ``path``, and one in a module stays as it is."""
    return addresses.beside(path, hook) if hook and ".py:" in hook else hook


class VariationSettings(Settings):
    """A variation as a table. Its short forms are one file, and a list of an up and a down file.

    Attributes:
        files: One input for each varied sample.
        hooks: Functions that each make a varied sample of the nominal files, such as by shifting the jets.
        weights: Branches with factors on the weights, such as ``"LHEScaleWeight"``.
        combine: How their shifts make one uncertainty: ``"envelope"``, ``"rms"`` or ``"hessian"``. The
            default is the envelope, or ``"hessian"`` for ``"LHEPdfWeight"``.
        given: Whether the branches hold ``"factors"`` on the nominal weight, or whole ``"weights"``.
    """

    files: tuple[str, ...] = ()
    hooks: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    combine: Literal["envelope", "rms", "hessian"] | None = None
    given: Literal["factors", "weights"] = "factors"

    @model_validator(mode="after")
    def _has_members(self) -> Self:
        if not (self.files or self.weights or self.hooks):
            raise SettingsError("a variation needs files, hooks or weights")
        return self


def _in_full(variations: Any) -> Any:
    """The variations as tables, from their short forms too."""

    def read(given: Any) -> Any:
        if isinstance(given, str | list | tuple):
            return VariationSettings(
                files=cast(Any, given),
                combine="rms" if isinstance(given, str) or len(given) < 3 else "envelope",
            )
        return VariationSettings(**given) if isinstance(given, dict) else given

    return (
        {name: read(given) for name, given in variations.items()}
        if isinstance(variations, dict)
        else variations
    )


Variations = Annotated[dict[str, VariationSettings], BeforeValidator(_in_full)]


def variations_beside(path: PathLike, variations: Variations) -> Variations:
    return {
        name: table.replace(
            files=paths_beside(path, table.files), hooks=[hook_beside(path, hook) for hook in table.hooks]
        )
        for name, table in variations.items()
    }


class Simulated(Settings):
    """Simulated events that a background from data holds too. They take its hook, weight and selection.

    Attributes:
        files: Their ntuples.
        model: One mass point, if the files hold several.
        cross_section: In pb; by default each dataset's ``xsec`` in the fileset.
        luminosity: In 1/fb; by default that of its year, or else the one under ``[report]``.
        sum_of_weights: Of all generated events, if the files do not tell.
    """

    files: tuple[str, ...] = Field(min_length=1)
    model: str | None = None
    cross_section: PositiveFloat | None = None
    luminosity: PositiveFloat | None = None
    sum_of_weights: PositiveFloat | None = None

    @property
    def inputs(self) -> list[tuple[str, ...]]:
        """The files of each sample that it names."""
        return [self.files]

    def beside(self, path: PathLike) -> Self:
        """The entry with its relative paths counted from the folder of ``path``."""
        return self.replace(files=paths_beside(path, self.files))


class ProcessSettings(Simulated):
    """What a background and a signal share."""

    hook: str | None = None
    weight: str | None = None
    uncertainty: NonNegativeFloat | dict[str, float] = 0.0
    variations: Variations = Field(default_factory=dict)

    @property
    def inputs(self) -> list[tuple[str, ...]]:
        return [self.files, *((file,) for variation in self.variations.values() for file in variation.files)]

    def beside(self, path: PathLike) -> Self:
        moved = {"hook": hook_beside(path, self.hook), "variations": variations_beside(path, self.variations)}
        return super().beside(path).replace(**moved)


class BackgroundSettings(ProcessSettings):
    """A background. Each category fits its own yield of it, unless ``expected`` or a luminosity gives that.

    Attributes:
        name: Its name in the results. Backgrounds of one name in several categories are one process.
        files: Its ntuples, or its saved samples.
        categories: The names of those that have it; by default all. It may be empty in some.
        model: One mass point, if the files hold several.
        expected: The number of its events that you expect after the cuts.
        cross_section: In pb; by default each dataset's ``xsec`` in the fileset.
        luminosity: In 1/fb; by default that of its year, or else the one under ``[report]``.
        sum_of_weights: Of all generated events, if the files do not tell.
        uncertainty: Of the expected yield: a fraction, or a table of them by name.
        variations: Other versions of it, by name.
        free: Whether the data decide one factor on its yield, for all categories.
        hook: Its own, which runs before the category's.
        weight: A branch with a further factor on each event's weight. The hook may make it.
        from_data: Whether the files are collision data, whose sum of ``weight`` is the yield.
        selection: For a background from data, changes to the leptons' identification and isolation.
        subtract: For a background from data, tables of the simulated events that it holds too.
    """

    name: str
    categories: tuple[str, ...] = ()
    expected: PositiveFloat | None = None
    free: bool = False
    from_data: bool = False
    selection: dict[str, Any] = Field(default_factory=dict)
    subtract: tuple[Simulated, ...] = ()

    @model_validator(mode="after")
    def _one_yield(self) -> Self:
        what = f"the background {self.name!r}"
        if self.expected and (self.luminosity or self.cross_section):
            raise SettingsError(f"{what} takes either expected, or both cross_section and luminosity")
        if self.from_data and (self.luminosity or self.cross_section or self.sum_of_weights):
            raise SettingsError(f"{what} is from data, so it has no cross_section and no luminosity")
        if (self.subtract or self.selection) and not self.from_data:
            raise SettingsError(f"{what} needs from_data = true for its subtract or its selection")
        return self

    @property
    def inputs(self) -> list[tuple[str, ...]]:
        return [*super().inputs, *(part.files for part in self.subtract)]

    def beside(self, path: PathLike) -> Self:
        return super().beside(path).replace(subtract=[part.beside(path) for part in self.subtract])


class SimulationSettings(ProcessSettings):
    """Signal with known masses: to calibrate on, to draw pseudo-experiments from, and to set a limit on.

    Attributes:
        files: Its ntuples, or its saved samples.
        masses: In GeV. Without them, the entry stands for every mass point of its files, and the numbers in
            each one's name are its masses. Formulae such as ``"(m1 + m2) / 2"`` derive masses from those
            numbers.
        model: One mass point, if the files hold several.
        cross_section: In pb. The first entry that has one is the signal of pseudo-experiments.
        cross_sections: For a grid, in pb by a mass point's name or by its first number.
        cross_section_uncertainty: That of the prediction, as a fraction, for the bands of the plots.
        luminosity: In 1/fb; by default that of its year, the backgrounds or the report.
        sum_of_weights: Of all generated events, if the files do not tell.
        uncertainty: Of its yield, for a limit: a fraction, or a table of them by name.
        variations: Varied copies of it, by name.
        hook: Its own, which runs before the category's.
        weight: A branch with a further factor on each event's weight.
    """

    masses: tuple[float | str, ...] = ()
    cross_sections: dict[str, PositiveFloat] = Field(default_factory=dict)
    cross_section_uncertainty: float = Field(default=0.0, ge=0, lt=1)


class RunSettings(Settings):
    """The input, and where the work runs.

    Attributes:
        files: ROOT, Parquet or Les Houches files, addresses, patterns, folders, text lists or a fileset.
        datasets: Those of a fileset that are read; by default all.
        hook: Your own corrections and cuts, as ``"file.py:function"``.
        model: One mass point, if the files hold several.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, instead.
        chunksize: The number of events that are read at a time.
        skip_bad_files: Whether to go on without unreadable files.
    """

    files: tuple[str, ...] = ()
    datasets: tuple[str, ...] = ()
    hook: str | None = None
    model: str | None = None
    workers: PositiveInt = 1
    scheduler: str | None = None
    chunksize: PositiveInt = 100_000
    skip_bad_files: bool = False


class LimitSettings(Settings):
    """For ``massfit limit``.

    Attributes:
        along: The mass along which the limit is drawn; by default the heaviest that varies.
        plane: The two masses of the excluded region; by default the heaviest and the lightest that vary.
        at: The slice of the other masses that is drawn, such as ``{ X = 200 }`` or ``{ X-N = 50 }``.
        toys: The number of toys at each mass point.
    """

    along: str | None = None
    plane: tuple[str, str] | None = None
    at: dict[str, float] = Field(default_factory=dict)
    toys: int = Field(default=10_000, ge=2000)


class CategorySettings(Settings):
    """One region, of one year or of several. It inherits what it does not set, and its tables are merged key
    by key.

    Attributes:
        name: Its name in the results.
        files: As under ``[run]``.
        datasets: As under ``[run]``.
        hook: As under ``[run]``.
        year: Its year, or a list of years. It then stands for one category in each, such as ``"SR 2017"``,
            and ``{year}`` in any of its texts, or in those that it inherits, is that year.
        luminosity: In 1/fb, for all its simulation; for several years, a table by year. One region of a year
            may state it for all.
        control: Whether it is a control region, whose events are only counted.
        topology: For a control region, changes to ``[topology]``.
        selection: Changes to ``[selection]``.
        detector: Changes to ``[detector]``.
        ntuple: Changes to ``[ntuple]``.
        calibration: As under ``[fit]``.
        uncertainties: Besides those under ``[fit]``. One name is one parameter in all categories.
        use_weights: As under ``[fit]``.
        backgrounds: Its own ``[[categories.backgrounds]]``, in the place of the common ones.
        simulation: Its own ``[[categories.simulation]]``, in the place of the common ones.
    """

    name: str = Field(min_length=1)
    files: tuple[str, ...] = ()
    datasets: tuple[str, ...] = ()
    hook: str | None = None
    year: tuple[str, ...] = ()
    luminosity: PositiveFloat | dict[str, PositiveFloat] | None = None
    control: bool = False
    topology: dict[str, Any] = Field(default_factory=dict)
    selection: dict[str, Any] = Field(default_factory=dict)
    detector: dict[str, Any] = Field(default_factory=dict)
    ntuple: dict[str, Any] = Field(default_factory=dict)
    calibration: str | None = None
    uncertainties: dict[str, float] = Field(default_factory=dict)
    use_weights: bool = True
    backgrounds: tuple[BackgroundSettings, ...] = ()
    simulation: tuple[SimulationSettings, ...] = ()

    @field_validator("name", mode="before")
    @classmethod
    def _as_text(cls, name: Any) -> Any:
        return str(name) if isinstance(name, int) else name

    @field_validator("year", mode="before")
    @classmethod
    def _as_texts(cls, years: Any) -> Any:
        return tuple(map(cls._as_text, years if isinstance(years, list | tuple) else [years]))


@pickled_by_name
class Label(Settings):
    """What an experiment writes above its figures.

    Attributes:
        experiment: Such as ``"CMS"``.
        status: Such as ``"Preliminary"``.
        luminosity: In 1/fb.
        energy: In TeV.
    """

    experiment: str = ""
    status: str = ""
    luminosity: PositiveFloat | None = None
    energy: PositiveFloat | None = None


class ReportSettings(Label):
    """The report and its figures.

    Attributes:
        title: The page's heading.
        names: What the particles are called: ``"plain"``, ``"SUSY"``, ``"UED"`` or ``"top"``. With
            ``spin = "top"``, the last is the default.
        labels: Your own names for single particles.
        hepdata: Whether to write a HEPData record too.
        experiment: For the label above each figure, such as ``"CMS"``.
        status: Such as ``"Preliminary"``.
        luminosity: In 1/fb.
        energy: In TeV.
    """

    names: Literal["plain", "SUSY", "UED", "top"] = "plain"
    labels: dict[str, str] = Field(default_factory=dict)
    title: str = "Mass fit"
    hepdata: bool = False

    @property
    def label(self) -> Label | None:
        label = Label(**{name: getattr(self, name) for name in Label.model_fields})
        return label if any(dict(label).values()) else None
