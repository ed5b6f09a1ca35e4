"""The true cascades in a HepMC 2 record."""

from typing import Any

import numpy as np

from simulation.card import CHI1, CHI2, LEPTONS, QUARKS, RIGHT


def _decays(record: bytes) -> list[dict[Any, Any]]:
    """For each vertex that makes a new particle, the fields of what leaves it, by PDG number."""
    vertices = []
    for text in record.split(b"\nV ")[1:]:
        if b" %d " % CHI1 in text or b" %d " % CHI2 in text or b"20000" in text:
            header, *lines = text.strip().split(b"\n")
            incoming = int(header.split()[6])
            fields = [line.split() for line in lines if line.startswith(b"P ")][incoming:]
            vertices.append({"barcode": int(header.split()[0])} | {abs(int(f[2])): f for f in fields})
    return vertices


def true_chains(record: bytes) -> list[tuple[int, Any]]:
    """For each chain through a slepton: its lepton's number, and (η, φ) of its quark and its two leptons."""
    vertices = {vertex["barcode"]: vertex for vertex in _decays(record)}

    def decay_of(vertex: dict[Any, Any], pdg: int) -> dict[Any, Any]:
        while pdg in vertex:  # a particle is copied as it recoils
            vertex = vertices.get(int(vertex[pdg][11]), {})
        return vertex

    chains = []
    for first in vertices.values():
        for quark in QUARKS if CHI2 in first else ():
            for lepton in LEPTONS if quark in first else ():
                if RIGHT + lepton in (second := decay_of(first, CHI2)):
                    seen = first[quark], second[lepton], decay_of(second, RIGHT + lepton)[lepton]
                    x, y, z = np.array([fields[3:6] for fields in seen], float).T
                    chains.append((lepton, np.array([np.arcsinh(z / np.hypot(x, y)), np.arctan2(y, x)]).T))
    return chains
