"""Herwig's events in Delphes' stock detectors, of which the fit's defaults know nothing."""

from itertools import product

import numpy as np
from figures import drawing
from samples import SPECTRA, UED, selected, through_delphes
from scoring import WORKERS, changed, covered, errors, fits, misses, parts, rmse, share
from simulation.delphes import CARDS
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.report.plots.style import BLUE, GREY, category_rows

SIMULATED, TRIED = "mid", ("E", "F", "sps1a")
Ways = dict[str, dict[str, mf.Calibration | None]]


def _calibration(card: str) -> mf.Calibration:
    truth = SPECTRA[SIMULATED].masses
    return mf.calibrate(through_delphes(SIMULATED, card), truth, n_samples=40, workers=WORKERS)


def _whole_files(ways: Ways) -> dict[str, dict[str, tuple[float, float]]]:
    """Print them. Return Y's relative miss and error, by way and by file."""
    heading(
        "Whole files",
        "Spectrum",
        "Card",
        "Events",
        "Uncalibrated − truth",
        "Calibrated − truth",
        "Error",
        "Y's, statistical",
        "Valid",
    )
    found: dict[str, dict[str, tuple[float, float]]] = {label: {} for label in ways}
    for name, card in product(TRIED, CARDS):
        sample, truth = through_delphes(name, card), SPECTRA[name].masses
        results = [
            mf.fit(sample, calibration=way[card], checks=way[card] is not None) for way in ways.values()
        ]
        for label, result, miss in zip(ways, results, misses(results, truth)):
            found[label][f"{name}, {card}"] = miss[1] / truth[1], errors(result)[1] / truth[1]
        shown = (slashed(miss, "+.1f") for miss in misses(results, truth))
        row(
            name,
            card,
            len(sample),
            *shown,
            slashed(errors(results[1])),
            f"{results[1].breakdown['statistical'].Y:.1f}",
            "yes" if results[1].valid else "no",
        )
    return found


def _small_samples(ways: Ways) -> dict[str, dict[int, float]]:
    """Print them. Return the coverage of all four masses, by way and by size."""
    columns = "Events", "Fit", "Fits", *(f"RMSE of {name}" for name in TRIED), "Coverage (%)", "Valid"
    heading("Small samples of all cards", *columns)
    found: dict[str, dict[int, float]] = {label: {} for label in ways}
    for size, label in product((25, 100), ways):
        results = {name: list[mf.Result]() for name in TRIED}
        for card in CARDS:
            samples = [
                (name, part) for name in TRIED for part in parts(through_delphes(name, card), size, 24)
            ]
            fitted = fits([part for _, part in samples], calibration=ways[label][card])
            for (name, _), result in zip(samples, fitted):
                results[name].append(result)
        inside = np.concatenate([covered(own, SPECTRA[name].masses) for name, own in results.items()])
        misfits = (slashed(rmse(own, SPECTRA[name].masses), ".0f") for name, own in results.items())
        valid = share(result.valid for own in results.values() for result in own)
        row(size, label, len(inside), *misfits, slashed(100 * inside.mean(axis=0), ".0f"), valid)
        found[label][size] = inside.mean()
    return found


def delphes() -> None:
    """Draws docs/accuracy.png too."""
    calibrations = {card: _calibration(card) for card in CARDS}
    heading(f"Learned from {SIMULATED}", "Card", "Events", "MET response", "Jet scale", "Closes")
    for card, own in calibrations.items():
        learned, size = own.detector, len(through_delphes(SIMULATED, card))
        row(
            card,
            size,
            f"{learned.met_response:.3f}",
            f"{learned.jet_scale:.3f}",
            "no" if own.flaws else "yes",
        )
    ways: Ways = {"uncalibrated": dict.fromkeys(CARDS), "calibrated": dict(calibrations)}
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


TABLES = (delphes, declared_noise, compressed)
