"""Herwig's events in Delphes' stock detectors, of which the fit's defaults know nothing."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from figures import drawing
from samples import SPECTRA, UED, path, selected, through_delphes
from scoring import WORKERS, changed, covered, errors, fit_many, fits, misses, parts, share
from simulation.delphes import CARDS
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.report.plots.style import BLUE, GREY, category_rows
from coffea_massfit.uncertainty.sources import UNKNOWN_DETECTOR

SIMULATED, HELD_OUT = "mid", ("G", "J", "K")
TRIED = (*HELD_OUT, "sps1a")
Ways = dict[str, dict[str, mf.Calibration | None]]


@cache
def calibration_of(card: str) -> mf.Calibration:
    return mf.calibrate(through_delphes(SIMULATED, card), SPECTRA[SIMULATED].masses, workers=WORKERS)


def _files(spectra: Sequence[str]) -> list[tuple[str, str]]:
    return [(name, card) for name, card in product(spectra, CARDS) if path(f"{name}.herwig.{card}").exists()]


def _whole_files(ways: Ways) -> dict[str, dict[str, tuple[float, float]]]:
    """Print them. Return Y's relative miss and error, by way and by file."""
    heading(
        "Y − truth in whole files, in %",
        "Spectrum",
        "Card",
        "Events",
        "Uncalibrated",
        "Calibrated",
        "Its error",
    )
    found: dict[str, dict[str, tuple[float, float]]] = {label: {} for label in ways}
    for name, card in _files(TRIED):
        sample, y = through_delphes(name, card), SPECTRA[name].chi2
        for label, result in zip(
            ways, fit_many([(sample, {"calibration": way[card], "checks": False}) for way in ways.values()])
        ):
            found[label][f"{name}, {card}"] = result.masses[1] / y - 1, errors(result)[1] / y
        (plain, _), (miss, error) = (own[f"{name}, {card}"] for own in found.values())
        row(name, card, len(sample), f"{100 * plain:+.1f}", f"{100 * miss:+.1f}", f"{100 * error:.1f}")
    row(
        "mean",
        "",
        "",
        *(f"{100 * np.mean(list(own.values()), axis=0)[0]:+.2f}" for own in found.values()),
        "",
    )
    return found


def _small_samples(ways: Ways) -> dict[str, dict[int, float]]:
    """Print them. Return the coverage of all four masses, by way and by size."""
    heading(
        "Small samples of all those files",
        "Events",
        "Fit",
        "Fits",
        "Bias of Y (%)",
        "RMSE (%)",
        "Coverage (%)",
        "Valid",
    )
    found: dict[str, dict[int, float]] = {label: {} for label in ways}
    for (size, most), label in product(((25, 22), (100, 5)), ways):
        results, inside, relative = [], [], []
        for name, card in _files(TRIED):
            own, truth = (
                fits(parts(through_delphes(name, card), size, most), calibration=ways[label][card]),
                SPECTRA[name].masses,
            )
            results, inside, relative = (
                results + own,
                [*inside, *covered(own, truth)],
                [*relative, *100 * misses(own, truth) / truth],
            )
        figures = (
            f"{np.mean(relative, axis=0)[1]:+.1f}",
            slashed(np.sqrt(np.mean(np.square(relative), axis=0))),
        )
        row(
            size,
            label,
            len(results),
            *figures,
            slashed(100 * np.mean(inside, axis=0), ".0f"),
            share(own.valid for own in results),
        )
        found[label][size] = float(np.mean(inside))
    return found


def closure() -> None:
    heading(
        f"Y − truth on the calibration's own events of {SIMULATED}, in statistical errors",
        "Card",
        "MET response",
        "With the true MET",
        "Without",
    )
    for card in CARDS:
        sample, truth = through_delphes(SIMULATED, card), SPECTRA[SIMULATED].masses
        blind = mf.calibrate(
            changed(sample, true_met=np.nan * sample.column("met")), truth, n_samples=10, workers=WORKERS
        )
        results = fit_many(
            [(sample, {"calibration": own, "checks": False}) for own in (calibration_of(card), blind)]
        )
        pulls = (
            f"{(own.masses[1] - truth[1]) / own.breakdown['statistical'][1]:+.2f}"
            + ", flawed" * (not own.calibrated)
            for own in results
        )
        row(card, f"{calibration_of(card).detector.met_response:.3f}", *pulls)


def unknown_detector() -> None:
    """Measures the default nuisances of an uncalibrated fit, on the spectra that may choose constants."""
    heading("The shifts that would explain each whole file's masses, in %", "File", *UNKNOWN_DETECTOR)
    files, found = _files((SIMULATED, "sps1a")), []
    for (name, card), result in zip(files, fits(through_delphes(*file) for file in files)):
        per_unit = [result.posterior.impacts[key][:2] / size for key, size in UNKNOWN_DETECTOR.items()]
        # Z and Y tell the two apart.
        found.append(np.linalg.solve(np.transpose(per_unit), misses([result], SPECTRA[name].masses)[0, :2]))
        row(f"{name}, {card}", *(f"{100 * size:+.1f}" for size in found[-1]))
    row("RMS", *(f"{100 * size:.1f}" for size in np.sqrt(np.mean(np.square(found), axis=0))))


def uncalibrated_coverage() -> None:
    heading(
        "Uncalibrated fits of spectra that chose nothing", "Events", "Fits", "Bias of Y (%)", "Coverage (%)"
    )
    for size, most in ((25, 20), (100, 6), (1000, 1)):
        inside, relative = [], []
        for name, card in _files(HELD_OUT):
            whole, truth = through_delphes(name, card), SPECTRA[name].masses
            results = fits(parts(whole, size, most) or [whole])
            inside, relative = (
                [*inside, *covered(results, truth)],
                [*relative, *misses(results, truth) / truth],
            )
        bias = f"{100 * np.mean(relative, axis=0)[1]:+.1f}"
        row(f"{size:,}", len(inside), bias, slashed(100 * np.mean(inside, axis=0), ".0f"))


def delphes() -> None:
    """Draws docs/accuracy.png too."""
    ways: Ways = {
        "uncalibrated": dict.fromkeys(CARDS),
        "calibrated": {card: calibration_of(card) for card in CARDS},
    }
    _draw(_whole_files(ways), _small_samples(ways))


def _draw(whole: dict[str, dict[str, tuple[float, float]]], coverage: dict[str, dict[int, float]]) -> None:
    with drawing("accuracy", (11, 4.6)) as figure:
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        for label, colour, offset in zip(whole, (GREY, BLUE), (-0.17, 0.17)):
            miss, error = 100 * np.array(list(whole[label].values())).T
            left.errorbar(
                miss,
                np.arange(len(miss)) + offset,
                xerr=error * (label == "calibrated"),
                fmt="o",
                color=colour,
                label=label,
            )
            right.bar(
                np.arange(2) + offset, 100 * np.array(list(coverage[label].values())), 0.32, color=colour
            )
        category_rows(left, list(whole["calibrated"]))
        left.axvline(0, color="black", linestyle="--", linewidth=1)
        left.set(xlabel="fitted − true mass of Y [%]", title="Whole files")
        right.axhline(68.3, color="black", linestyle="--", linewidth=1)
        right.set_xticks(range(2), ["25 events", "100 events"])
        right.set(ylabel="68% intervals that hold the truth [%]", ylim=(0, 100), title="Small samples")
        figure.legend(loc="outside upper center", ncols=2)


def _noisy(sample: mf.Sample, noise: float) -> mf.Sample:
    met = np.random.default_rng(0).normal(sample.column("met"), noise)
    covariance = sample.column("met_covariance") + noise**2 * np.array([1, 0, 1])
    return changed(sample, met=met, met_covariance=covariance)


def declared_noise() -> None:
    heading("Y − truth under declared noise in the MET", "Events", "0 GeV", "30 GeV", "60 GeV")
    samples = {f"Pythia, {name}": selected(f"{name}.signal")[:600] for name in "ABC"}
    samples |= {f"Herwig, {name}": through_delphes(name)[:600] for name in ("E", "F", SIMULATED)}
    results = iter(fits(_noisy(sample, noise) for sample in samples.values() for noise in (0, 30, 60)))
    for label in samples:
        y, own = SPECTRA[label.split()[1]].chi2, [next(results) for _ in range(3)]
        row(label, *(f"{result.masses[1] - y:+.1f} ± {errors(result)[1]:.1f}" for result in own))


def compressed() -> None:
    heading("Jets near their threshold", "Events", "Selected", "True Z − Y", "Fitted", "Valid")
    cases = [("Herwig, extra dimensions", through_delphes("ued"), UED[0] - UED[1])]
    for step in (35, 50, 80):
        toy = mf.generate((420 + step, 420, 330, 200), 800, seed=step, smearing=mf.Detector(), extra_jets=0.5)
        cases.append(("toy", toy.sample()[:250], step))
    for (label, _, step), result in zip(cases, fits([case[1] for case in cases], checks=True)):
        value, low, high = result.derived["Z-Y"]
        row(
            label,
            result.n_events,
            f"{step:.1f}",
            f"{value:.1f} ± {(high - low) / 2:.1f}",
            "yes" if result.valid else "no",
        )


TABLES = (closure, unknown_detector, uncalibrated_coverage, delphes, declared_noise, compressed)
