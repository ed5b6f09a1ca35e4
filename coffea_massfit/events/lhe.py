"""Les Houches events under NanoAOD's branch names: each final quark or gluon is a jet."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity, transverse

_COLLECTIONS = {"Jet": (1, 2, 3, 4, 5, 21), "Electron": (11,), "Muon": (13,), "Photon": (22,)}
_OTHER_VISIBLE = (6, 15, 23, 24, 25)
_FINAL = 1


@contextmanager
def open_events(path: str) -> Iterator[tuple[int, Iterator[Any]]]:
    """The number of events, and the events."""
    try:
        import pylhe
    except ImportError as error:
        raise SettingsError(
            "Les Houches files need pylhe: install the 'lhe' extra of coffea-massfit"
        ) from error
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Parse Error", RuntimeWarning)  # pylhe only warns, and stops early
        try:
            count = pylhe.LHEFile.count_events(path)
        except RuntimeWarning as error:
            raise InputError(f"truncated or damaged ({error})") from error
    if count < 0:
        raise InputError("no <LesHouchesEvents> block")
    # pylhe closes the file only when its generator ends.
    with closing(pylhe.LHEFile.fromfile(path, with_attributes=False).events) as events:
        yield count, events


def as_nanoaod(events: Iterable[Any], first_entry: int) -> dict[str, Any]:
    """The MET is the sum of every final particle that is a neutrino or not in the Standard Model."""
    weights, rows = [], []
    for number, event in enumerate(events):
        weights.append(event.eventinfo.weight)
        rows += [(number, p.id, p.px, p.py, p.pz, p.m) for p in event.particles if p.status == _FINAL]
    table, n_events = np.array(rows, float).reshape(-1, 6), len(weights)
    owner, pdg, momentum = table[:, 0].astype(int), table[:, 1], table[:, 2:5]
    values = {
        "pt": transverse(momentum),
        "eta": pseudorapidity(momentum),
        "phi": azimuth(momentum),
        "mass": table[:, 5],
        "charge": -np.sign(pdg),
        "btagDeepFlavB": (abs(pdg) == 5) * 1.0,
        "cutBased": np.full(len(pdg), 4),  # generated particles pass any identification
        "pfRelIso04_all": np.zeros(len(pdg)),
    }
    columns = {"genWeight": np.array(weights), "event": first_entry + 1 + np.arange(n_events)}
    invisible = ~np.isin(abs(pdg), _OTHER_VISIBLE)
    for name, ids in _COLLECTIONS.items():
        own = np.isin(abs(pdg), ids)
        invisible &= ~own
        counts = np.bincount(owner[own], minlength=n_events)
        columns |= {f"{name}_{field}": ak.unflatten(array[own], counts) for field, array in values.items()}
    met = np.stack([np.bincount(owner, momentum[:, k] * invisible, n_events) for k in (0, 1)], axis=-1)
    return {**columns, "MET_pt": transverse(met), "MET_phi": azimuth(met)}
