"""A whole analysis in Python."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from coffea_massfit.analysis.arguments import check_fits
from coffea_massfit.analysis.inputs import InMemory, Listener
from coffea_massfit.analysis.reading import FromSettings, named_inputs
from coffea_massfit.analysis.workflow import Workflow
from coffea_massfit.errors import SettingsError, naming
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.inference.results import Result
from coffea_massfit.limits.record import Limit
from coffea_massfit.limits.upper_limit import TOYS, Signal
from coffea_massfit.resources import require_count
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.setup.categories import Events, positive
from coffea_massfit.studies.ensembles import Ensemble, reusable


def workflow_of(settings: SettingsFile, inputs: FromSettings, listener: Listener, folder: Any) -> Workflow:
    """The workflow of a settings file, once its fits and the room for its calibrations are checked."""
    run = settings.run
    workflow = Workflow(
        inputs,
        listener,
        folder,
        run.workers,
        run.scheduler,
        settings.fit.calibration_fits,
        settings.limit.toys,
    )
    for name, category in inputs.fitted.items():
        with naming(name):
            check_fits(category)
    given = [category.fit.calibration for category in inputs.fitted.values() if category.fit.calibration]
    calibrated = [
        name
        for name, category in inputs.fitted.items()
        if category.simulation and not category.fit.calibration
    ]
    workflow.require_room([*given, *named_inputs(settings)], calibrated)
    return workflow


class Analysis:
    """One description of an analysis, which gives its masses, its limits and its expected precision.

    It is what ``massfit run``, ``massfit limit`` and ``massfit expect`` use. Make one from samples in memory,
    or ``load`` a settings file. Whatever is missing or contradictory is refused before any fit.

    Args:
        sample: The data, or their categories, as for ``fit``.
        signals: A ``Signal`` for each simulated set of masses. They calibrate the fit, and are the grid of
            the limits. The first with a cross-section is the signal of pseudo-experiments.
        luminosity: As for ``limit``.
        folder: For calibrations and limits. A later analysis takes them from there, as long as all that they
            came from is unchanged.
        calibration_fits: The number of fits at each point of a calibration.
        n_toys: As for ``limit``.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        **fit_options: For ``fit``.

    Examples:
        >>> import coffea_massfit as mf
        >>> signal = mf.generate((540, 177, 143, 96), 200, smearing=0.05).sample()
        >>> other = mf.generate((900, 420, 300, 60), 200, seed=1, smearing=0.05).sample()
        >>> grid, rare = [mf.Signal(signal, (540, 177, 143, 96))], mf.Background(other, expected=0.01)
        >>> [round(limit.observed) for limit in mf.Analysis(other[:0], grid, backgrounds=[rare]).limits()]
        [3]
    """

    def __init__(
        self,
        sample: Events,
        signals: Iterable[Signal] = (),
        *,
        luminosity: float | Mapping[str, float] | None = None,
        folder: PathLike | None = None,
        calibration_fits: int = 200,
        n_toys: int = TOYS,
        workers: int = 1,
        scheduler: Any = None,
        **fit_options: Any,
    ) -> None:
        signals = list(signals) if isinstance(signals, Iterable) else [signals]
        for signal in (signal for signal in signals if not isinstance(signal, Signal)):
            raise SettingsError(f"each signal is a Signal(sample, masses), not a {type(signal).__name__}")
        self._workflow = Workflow(
            InMemory(sample, signals, luminosity, reusable(fit_options)),
            Listener(),
            None if folder is None else local_folder(folder),
            require_count(workers, "workers"),
            scheduler,
            require_count(calibration_fits, "calibration_fits", 10),
            require_count(n_toys, "n_toys", 2000),
        )

    @classmethod
    def load(cls, path: PathLike, *, folder: PathLike | None = None) -> Self:
        """The analysis of a settings file. Its inputs are read whenever a result is asked for.

        Args:
            path: The TOML file.
            folder: As for ``Analysis``. It may be one that the command has filled.
        """
        settings, listener, place = (
            SettingsFile.load(path),
            Listener(),
            None if folder is None else local_folder(folder),
        )
        analysis = cls.__new__(cls)
        analysis._workflow = workflow_of(settings, FromSettings(settings, listener, place), listener, place)
        return analysis

    def fit(self, *, blind: bool = False, seed: int = 0) -> Result:
        """The masses. Each category without a calibration gets one from the simulated signals.

        Args:
            blind: Whether to fit one pseudo-experiment instead, and to look at no data.
            seed: For that pseudo-experiment.
        """
        workflow = self._workflow
        with workflow.inputs.resumable():
            jobs = workflow.pseudo_experiment(seed) if blind else workflow.inputs.jobs()
            return workflow.quoted_fit(next(iter(jobs.values())))[0]

    def limits(self, *, blind: bool = False, seed: int = 0) -> list[Limit]:
        """The upper limit at each simulated set of masses.

        Args:
            blind: Whether to give only the expected limits, and to look at no data.
            seed: For the toys.
        """
        with self._workflow.inputs.resumable():
            return list(self._workflow.limits(blind=blind, seed=seed).values())

    def expect(self, *, luminosity: float | None = None, n_samples: int = 100, seed: int = 0) -> Ensemble:
        """The fits of pseudo-experiments, as ``expect`` makes them. No data are looked at.

        Args:
            luminosity: Of all years together, in 1/fb; by default the declared one.
            n_samples: The number of pseudo-experiments.
            seed: The same one gives the same pseudo-experiments.
        """
        with self._workflow.inputs.resumable():
            plan = self._workflow.plan()
            wanted = positive(luminosity, "luminosity") or plan.luminosity
            return next(
                self._workflow.expectations(plan, [wanted], require_count(n_samples, "n_samples"), seed)
            )
