"""Two chains of two steps: top pairs, stops and sleptons.

The tables on CMS's full simulation need its file, ``public/cms2011_ttbar.root`` under $MASSFIT_DATA.
"""

import os
import time
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from samples import SHORT_CHAINS, path
from scoring import WORKERS, fits, parts
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.records import with_errors

TOP, DILEPTONS = mf.Topology.preset("top"), mf.Topology.preset("2+2")
_CUTS = mf.Selection(electron_pt=20, muon_pt=20)
_AS_TOP = {"spin": "top", "fixed": {"N": 0}}
_TOP_MASSES = SHORT_CHAINS["middle.top_pairs"][0]


@cache
def simulated(name: str) -> mf.Sample:
    selection, topology = (None, DILEPTONS) if "sleptons" in name else (_CUTS, TOP)
    return mf.select(path(name), selection, topology=topology, ntuple=mf.Ntuple.delphes())


@cache
def of_cms(tags: int) -> mf.Sample:
    """Top pairs from the CMS Collaboration's open data of 2011, with at least so many loose b tags."""
    events = uproot.open(Path(os.environ["MASSFIT_DATA"]) / "public" / "cms2011_ttbar.root")["tree"].arrays()

    def collection(prefix: str, **further: ak.Array) -> ak.Array:
        pt, eta, phi = (events[prefix + name] for name in ("Pt", "Eta", "Phi"))
        return ak.zip(
            {"pt": abs(pt), "eta": eta, "phi": phi, "mass": 0 * pt, "charge": np.sign(pt), **further}
        )

    electrons, muons = collection("el"), collection("mu")
    jets = collection("jet", mass=events.jetMass, tag=events.jetBTagDiscr)
    jet, lepton = ak.unzip(ak.cartesian([jets, ak.concatenate([electrons, muons], axis=1)], nested=True))
    apart = np.hypot(jet.eta - lepton.eta, (jet.phi - lepton.phi + np.pi) % (2 * np.pi) - np.pi)
    jets = jets[ak.all(apart > 0.4, axis=2) & (abs(jets.eta) < 2.5)]
    return mf.Sample.from_objects(
        jets=jets,
        electrons=electrons,
        muons=muons,
        met=ak.zip({"px": events.metPx, "py": events.metPy}),
        mask=ak.sum(jets.tag > 0.244, axis=1) >= tags,
        selection=_CUTS.replace(btag="tag", btag_threshold=0.244),
        topology=TOP,
    )


def _shown(label: str, result: mf.Result, truth: tuple[float, ...]) -> None:
    masses = (with_errors(*result.estimates[name]) for name in result.names)
    row(label, result.n_events, slashed(truth, "g"), *masses, "yes" if result.valid else "no")


def _results(title: str) -> None:
    heading(title, "Fit", "Events", "Truth", "Y", "X", "N", "Valid")


def _small(label: str, samples: list[mf.Sample], truth: tuple[float, ...], **options: object) -> None:
    results = fits(samples, checks=False, **_AS_TOP, **options)
    masses, (low, high) = (
        np.array([r.masses[:2] for r in results]),
        np.array([r.intervals[:2] for r in results]).T,
    )
    covered = ((truth[:2] > low.T) & (truth[:2] < high.T)).mean(axis=0)
    figures = masses.mean(axis=0) - truth[:2], masses.std(axis=0, ddof=1)
    row(
        label,
        len(results),
        *map(slashed, figures),
        slashed(100 * covered, ".0f"),
        sum(r.valid for r in results),
    )


def top_in_cms() -> None:
    _results("Top pairs in CMS's full simulation, in GeV")
    for tags in (1, 2):
        _shown(f"{tags} or more tags, uncalibrated", mf.fit(of_cms(tags), **_AS_TOP), _TOP_MASSES)
    first, second = of_cms(2)[::2], of_cms(2)[1::2]
    calibration = mf.calibrate(first, _TOP_MASSES, 100, spin="top", n_samples=10, workers=WORKERS)
    _shown(
        "one half, calibrated on the other", mf.fit(second, calibration=calibration, **_AS_TOP), _TOP_MASSES
    )
    _shown("the same, with N free", mf.fit(second, calibration=calibration, spin="top"), _TOP_MASSES)
    heading("Samples of 100 events: top / W", "Fit", "Samples", "Bias", "Scatter", "Coverage in %", "Valid")
    _small("2 tags, uncalibrated", parts(of_cms(2), 100, 99), _TOP_MASSES)
    _small("one half, calibrated on the other", parts(second, 100, 99), _TOP_MASSES, calibration=calibration)


def top_elsewhere() -> None:
    names = "light.top_pairs", "heavy.top_pairs"
    calibration = mf.calibrate(
        simulated("middle.top_pairs"), _TOP_MASSES, 100, spin="top", n_samples=14, workers=WORKERS
    )
    _results("Top pairs through Delphes, calibrated at 172.5 GeV")
    for name in names:
        for label, options in (("N = 0", _AS_TOP), ("all free", {"spin": "top"})):
            _shown(label, mf.fit(simulated(name), calibration=calibration, **options), SHORT_CHAINS[name][0])
    heading("Samples of 100 events: top / W", "Top", "Samples", "Bias", "Scatter", "Coverage in %", "Valid")
    for name in names:
        truth = SHORT_CHAINS[name][0]
        _small(f"{truth[0]} GeV", parts(simulated(name), 100, 99), truth, calibration=calibration)


def stops_and_sleptons() -> None:
    _results("All three masses through Delphes, in GeV")
    for kind in ("stops", "sleptons"):
        names = f"light.{kind}", f"heavy.{kind}"
        for name, other in (names, names[::-1]):
            sample, truth = simulated(name)[:600], SHORT_CHAINS[name][0]
            calibration = mf.calibrate(
                simulated(other), SHORT_CHAINS[other][0], 100, n_samples=10, workers=WORKERS
            )
            _shown(f"{kind}, uncalibrated", mf.fit(sample), truth)
            _shown(
                f"{kind}, calibrated on the other spectrum", mf.fit(sample, calibration=calibration), truth
            )


def short_chain_bias() -> None:
    """What the allowance of an uncalibrated fit rests on: the detector is known here."""
    heading("Toys of 3,000 events", "Chains", "Truth", "Bias of Y, X and the edge in %")
    cases = ((TOP, (150, 70, 0), _AS_TOP), (TOP, (500, 330, 120), {}), (DILEPTONS, (400, 300, 150), {}))
    for topology, truth, options in cases:
        toy = mf.generate(truth, 3000, topology=topology, spin=options.get("spin"), smearing=mf.Detector())
        found = mf.fit(toy.sample(), checks=False, **options)
        edge = ((truth[0] ** 2 - truth[1] ** 2) * (1 - (truth[2] / truth[1]) ** 2)) ** 0.5
        ratios = np.array([*found.masses[:2], [*found.derived.values()][-1].value]) / [*truth[:2], edge]
        row(" ".join(topology.visible[0]), slashed(truth, "g"), slashed(100 * (ratios - 1), "+.1f"))


def _mixed(sample: mf.Sample, what: str) -> mf.Sample:
    """With each event's MET, or its last lepton's momentum, from the next event."""
    columns = sample._columns
    p4, is_lepton = columns.p4.copy(), np.flatnonzero(columns.flavour[0])
    if what != "MET":
        p4[:, is_lepton[len(is_lepton) // 2 :]] = np.roll(p4, 1, axis=0)[:, is_lepton[len(is_lepton) // 2 :]]
    if what == "all":
        p4[:, is_lepton] = np.roll(p4, 2, axis=0)[:, is_lepton]
    met = columns.met if what == "leptons" else np.roll(columns.met, 5, axis=0)
    return mf.Sample(replace(columns, p4=p4, met=met).solved(), sample._recipe)


def short_chain_nulls() -> None:
    heading("Events without these chains", "Events", "From other events", "Score", "Valid")
    for name, options in (("middle.top_pairs", _AS_TOP), ("light.stops", {}), ("light.sleptons", {})):
        for what in ("all", "MET", "leptons"):
            found = mf.fit(_mixed(simulated(name)[:600], what), **options)
            row(name.partition(".")[2], what, f"{found.goodness.score:.1f}", "yes" if found.valid else "no")


def short_chain_scaling() -> None:
    heading("Toy top pairs, relative to the smallest fit", "Events", "Time per event", "Memory per event")
    toy = mf.generate(_TOP_MASSES, 100_000, topology=TOP, spin="top", smearing=mf.Detector()).sample()
    mf.fit(toy[:50], **_AS_TOP)
    costs = []
    for size in (3000, 20_000, 100_000):
        tracemalloc.start()
        start = time.process_time()
        mf.fit(toy[:size], threads=1, checks=False, **_AS_TOP)
        costs.append(np.array([time.process_time() - start, tracemalloc.get_traced_memory()[1]]) / size)
        tracemalloc.stop()
        row(f"{size:,}", *(f"{ratio:.2f}" for ratio in costs[-1] / costs[0]))


TABLES = (
    top_in_cms,
    top_elsewhere,
    stops_and_sleptons,
    short_chain_bias,
    short_chain_nulls,
    short_chain_scaling,
)
