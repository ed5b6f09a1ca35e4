"""Declared uncertainties that are really there, and fits of several categories."""

import time
from functools import partial

import numpy as np
from samples import SPECTRA, selected, through_delphes
from scoring import changed, covered, errors, fit_many, fits, misses, parts, share
from simulation.delphes import CARDS
from tables import heading, row, slashed
from through_delphes import calibration_of

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.nuisances import Shift
from coffea_massfit.sample.accumulator import columns_of, recipe_of

DECLARED = {"met_response": 0.02, "jet_scale": 0.02, "electron_scale": 0.01}


def _shifted(sample: mf.Sample, **sizes: float) -> mf.Sample:
    return mf.Sample(Shift(**sizes).of_events(columns_of(sample), recipe_of(sample)), recipe_of(sample))


def _pulls(results: list[mf.Result], truth: Array) -> Array:
    miss, (low, high) = (
        misses(results, truth),
        np.moveaxis(np.array([own.intervals for own in results]), -1, 0),
    )
    return np.asarray(miss / np.where(miss > 0, miss + truth - low, high - truth - miss))


def true_shifts() -> None:
    heading(
        "The RMS of the pulls, with one scale truly off by its declared error",
        "Scale",
        "Events",
        "Fits",
        "Z / Y / X / N",
    )
    files = [("G", card) for card in CARDS] + [("sps1a", card) for card in CARDS[:3]]
    for name, size in DECLARED.items():
        for n_events, most in ((25, 8), (1000, 1)):
            pulls = []
            for spectrum, card in files:
                own = parts(through_delphes(spectrum, card), n_events, 2 * most)
                samples = [_shifted(own[k % len(own)], **{name: size * (-1) ** k}) for k in range(2 * most)]
                found = fits(samples, calibration=calibration_of(card), uncertainties={name: size})
                pulls += [*_pulls(found, np.array(SPECTRA[spectrum].masses))]
            row(
                f"{name}, {size:.0%}",
                f"{n_events:,}",
                len(pulls),
                slashed(np.sqrt(np.mean(np.square(pulls), axis=0)), ".2f"),
            )


def _split(sample: mf.Sample, count: int) -> dict[str, mf.Sample]:
    return {str(k): sample[k::count] for k in range(count)}


def split_samples() -> None:
    heading(
        "One sample in three categories, against the whole",
        "Events",
        "Fits",
        "RMS shift in errors",
        "Largest",
        "Ratio of the errors",
    )
    for size, most in ((30, 8), (90, 6), (300, 3), (900, 1)):
        samples = [
            own
            for sample in (selected("A.signal"), selected("C.signal"), through_delphes("G"))
            for own in parts(sample, size, most)
        ]
        wholes, splits = fits(samples), fits([_split(own, 3) for own in samples])
        shifts = np.array(
            [abs(np.subtract(a.masses, b.masses) / errors(a)).max() for a, b in zip(wholes, splits)]
        )
        ratios = [errors(b)[1] / errors(a)[1] for a, b in zip(wholes, splits)]
        row(
            size,
            len(samples),
            f"{np.sqrt(np.mean(shifts**2)):.2f}",
            f"{shifts.max():.2f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
        )


def _three_cards(spectrum: str, size: int) -> list[dict[str, mf.Category]]:
    """The cards see the same generated events, so each takes a third of them."""
    cards = CARDS[:3]
    found = [through_delphes(spectrum, card) for card in cards]
    thirds = [parts(own[own.column("event") % 3 == k], size, 99) for k, own in enumerate(found)]
    return [
        {card: mf.Category(own, calibration=calibration_of(card)) for card, own in zip(cards, three)}
        for three in zip(*thirds)
    ]


def three_cards() -> None:
    heading(
        "Three cards, each with its calibration",
        "Events in each",
        "Fits",
        "Bias of Y (%)",
        "Coverage (%)",
        "Disagree",
        "Doubtful",
    )
    for size in (10, 30, 100):
        found = {name: fits(_three_cards(name, size), checks=size > 10) for name in ("sps1a", "E", "F", "G")}
        inside = np.concatenate([covered(own, SPECTRA[name].masses) for name, own in found.items()])
        bias = 100 * np.concatenate(
            [misses(own, SPECTRA[name].masses)[:, 1] / SPECTRA[name].chi2 for name, own in found.items()]
        )
        verdicts = [
            one.checks["categories_agree"].verdict for own in found.values() for one in own if size > 10
        ]
        counts = (verdicts.count(name) if verdicts else "" for name in ("failed", "doubtful"))
        row(
            size,
            len(bias),
            f"{bias.mean():+.1f} ± {bias.std() / len(bias) ** 0.5:.1f}",
            slashed(100 * inside.mean(axis=0), ".0f"),
            *counts,
        )


def agreement() -> None:
    heading(
        "The check categories_agree on two categories",
        "Events in each",
        "The second's masses",
        "Fits",
        "Failed",
        "Doubtful",
    )
    for size, factor, most in ((25, 1.0, 12), (100, 1.0, 5), (100, 1.2, 3)):
        pairs = [
            parts(own, size, 2 * most)
            for own in (
                selected("A.signal"),
                selected("B.signal"),
                selected("C.signal"),
                through_delphes("G"),
            )
        ]
        jobs = [({"a": a, "b": _scaled(b, factor)}, {}) for own in pairs for a, b in zip(own[::2], own[1::2])]
        verdicts = [own.checks["categories_agree"].verdict for own in fit_many(jobs)]
        row(
            size,
            f"× {factor:g}",
            len(jobs),
            *(share(own == name for own in verdicts) for name in ("failed", "doubtful")),
        )


def _scaled(sample: mf.Sample, factor: float) -> mf.Sample:
    """The same events of particles that are so many times as heavy."""
    return changed(
        sample,
        p4=factor * sample.column("p4"),
        met=factor * sample.column("met"),
        met_covariance=factor**2 * sample.column("met_covariance"),
    )


def ten_categories() -> None:
    heading("Ten categories, without the fits of each alone", "Events", "Time over that of one category")
    for size in (100, 300, 1000):
        sample, times = selected("A.signal")[:size], []
        for work in 2 * [partial(mf.fit, sample), partial(mf.fit, _split(sample, 10))]:
            start = time.process_time()
            work(checks=False, threads=1)
            times.append(time.process_time() - start)
        row(f"{size:,}", f"{min(times[1::2]) / min(times[::2]):.2f}")


TABLES = (true_shifts, split_samples, three_cards, agreement, ten_categories)
