"""Where the uncalibrated bias comes from: Pythia's events, made real one step at a time."""

from collections.abc import Iterator, Sequence
from itertools import islice

import awkward as ak
import numpy as np
from samples import SPECTRA
from scoring import fits, misses, parts
from simulation.detector import delta_r
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import pseudorapidity, transverse
from coffea_massfit.toys.generation import Generator
from coffea_massfit.toys.toy import ToyObject

_EVENTS = 12_000


def _cartesian(records: Sequence[Sequence[dict]], count: int, is_massless: bool = False) -> Array:
    """The first ``count`` of each event's records, with zeros where there are fewer."""
    out = np.zeros((len(records), count, 4))
    for k, own in enumerate(records):
        for slot, one in enumerate(own[:count]):
            p = one["pt"] * np.array([np.cos(one["phi"]), np.sin(one["phi"]), np.sinh(one["eta"])])
            out[k, slot] = *p, np.hypot(np.linalg.norm(p), 0 if is_massless else one["mass"])
    return out


def _sample(jets: Array, leptons: Array, pdg: Array, met: Array, is_cut: bool) -> mf.Sample:
    def records(p4: Array, is_kept: Array, least_pt: float, **more: Array) -> ak.Array:
        is_kept = is_kept & (transverse(p4) > least_pt * is_cut)
        is_kept &= (abs(pseudorapidity(p4)) < 2.5) | (not is_cut)
        fields = dict(zip(("px", "py", "pz", "energy"), np.moveaxis(p4, -1, 0))) | more
        return ak.unflatten(ak.zip({name: own[is_kept] for name, own in fields.items()}), is_kept.sum(axis=1))

    jets = np.take_along_axis(jets, np.argsort(-transverse(jets))[..., None], axis=1)
    electrons, muons = (records(leptons, abs(pdg) == code, 10, charge=-np.sign(pdg)) for code in (11, 13))
    return mf.Sample.from_objects(
        jets=records(jets, True, 30),
        electrons=electrons,
        muons=muons,
        met=ak.zip({"px": met[:, 0], "py": met[:, 1]}),
        selection=mf.Selection() if is_cut else mf.Selection.uncut(),
    )


def _is_lepton(jet: dict, leptons: Sequence[dict]) -> bool:
    return any(delta_r((0, jet["eta"], jet["phi"]), (0, own["eta"], own["phi"])) < 0.4 for own in leptons)


def _modelled(parents: Array, masses: Sequence[float], pdg: Array) -> tuple[Array, Array, Array]:
    """The jets, the leptons and the MET that the fit's own model makes of these Z particles."""
    make, nothing = Generator(np.random.default_rng(0), len(pdg)), np.zeros(len(pdg), int)
    objects, invisible = [], 0.0
    for chain in (0, 1):
        rest = parents[:, chain]
        for kind, mass in zip(("jet", "lepton", "lepton"), masses[1:]):
            visible, rest = make.decay(rest, 0.0, mass)
            objects.append(ToyObject(kind, 1, visible, nothing, abs(pdg[:, 2 * chain]) * (kind != "jet")))
        invisible = invisible + rest
    seen, met = make.detect(objects, invisible, mf.Detector(), mf.Topology())
    p4 = np.stack([own.p4 for own in seen], axis=1)
    return p4[:, [0, 3]], p4[:, [1, 2, 4, 5]], met


def steps(events: Sequence, masses: Sequence[float]) -> Iterator[tuple[str, mf.Sample]]:
    """All share their generated events, and the first four their random numbers too."""
    measured = [event for event, _ in events]
    parents = np.array([[np.sum(chain.momenta, axis=0) for chain in chains] for _, chains in events])
    pdg = np.array([[sign * chain.near_pdg for chain in chains for sign in (1, -1)] for _, chains in events])
    narrow = np.dstack([parents[..., :3], np.hypot(np.linalg.norm(parents[..., :3], axis=-1), masses[0])])
    jets, leptons, met = _modelled(narrow, masses, pdg)
    yield "Pythia's production and recoil", _sample(jets, leptons, pdg, met, False)
    jets, leptons, met = _modelled(parents, masses, pdg)
    yield "the width of Z", _sample(jets, leptons, pdg, met, False)
    yield "the thresholds", _sample(jets, leptons, pdg, met, True)
    # As in NanoAOD, the leptons are jets too.
    clean = [[jet for jet in own.jets if not _is_lepton(jet, own.leptons)] for own in measured]
    others = _cartesian([[jet for jet in own if not jet["truthRole"]] for own in clean], 6)
    yield "the other jets", _sample(np.hstack([jets, others]), leptons, pdg, met, True)

    true = np.array([[p for chain in chains for p in chain.momenta[1:3]] for _, chains in events])
    leptons = true * np.random.default_rng(0).normal(1, np.where(abs(pdg) == 11, 0.02, 0.016))[..., None]
    met = np.array([own.met for own in measured])
    yield "the quarks' showers", _sample(_cartesian(clean, 8, True), leptons, pdg, met, True)
    yield "the jets' masses", _sample(_cartesian(clean, 8), leptons, pdg, met, True)
    pdg = np.array([[*(one["pdgId"] for one in own.leptons), 0, 0, 0, 0][:4] for own in measured])
    leptons = _cartesian([own.leptons for own in measured], 4)
    yield "the leptons' radiation and isolation", _sample(_cartesian(clean, 8), leptons, pdg, met, True)


def show(events: Sequence, masses: Sequence[float]) -> None:
    heading("The bias in %, as each difference is added", "With", "Events", "Z", "Y")
    for label, sample in steps(events, masses):
        relative = 100 * misses(fits(parts(sample, 1000, 99)), masses) / masses
        mean, error = relative.mean(axis=0), relative.std(axis=0, ddof=1) / np.sqrt(len(relative))
        row(label, 1000 * len(relative), *(f"{mean[k]:+.2f} ± {error[k]:.2f}" for k in (0, 1)))


def bias_sources() -> None:
    from simulation.running import events_with_chains
    from simulation.scenarios import SCENARIOS

    generated = events_with_chains(SCENARIOS["signal"], SPECTRA["sps1a"], seed=77)
    show(list(islice(generated, _EVENTS)), SPECTRA["sps1a"].masses)


TABLES = (bias_sources,)
