import numpy as np
import pytest
from helpers import SPS1A, flat_branches, write_tree

import coffea_massfit as mf
from coffea_massfit.events.dileptons import select_dileptons
from coffea_massfit.events.selector import Selector
from coffea_massfit.inference.endpoints import edge_of_pairs


def spectrum(edge, n_signal, n_z=0):
    rng = np.random.default_rng(0)
    signal = edge * np.sqrt(rng.random(n_signal)) * rng.normal(1, 0.015, n_signal)
    z_peak = (91.19 + 1.25 * rng.standard_cauchy(n_z)).clip(1) * rng.normal(1, 0.015, n_z)
    mass = np.concatenate([signal, z_peak, rng.gamma(2, 50, 4000)])
    return mass, np.arange(len(mass)) < len(mass) - 2000, np.ones(len(mass)), 0.015


@pytest.mark.parametrize(("edge", "n_z"), [(77, 0), (77, 1500), (250, 1500)])
def test_the_edge_is_found_over_background(edge, n_z):
    measured = edge_of_pairs(*spectrum(edge, 2000, n_z))
    assert abs(measured.value - edge) < 3.5 * max(measured.error) < 0.02 * edge


@pytest.mark.parametrize("n_z", [0, 1500])
def test_background_alone_gives_no_edge(n_z):
    with pytest.raises(mf.FitError, match="no significant edge"):
        edge_of_pairs(*spectrum(77, 0, n_z))


def test_the_fits_own_events_are_left_out(tmp_path):
    topology = mf.Topology.preset("3+2")
    toy = mf.generate((*SPS1A, 700, 500), 1500, topology=topology, smearing=mf.Detector())
    path = write_tree(tmp_path / "toy.root", flat_branches(toy))
    assert len(mf.select(path)) == 0
    edge = mf.measure_edge(path, chunksize=400)
    assert edge.value == pytest.approx(mf.endpoints(SPS1A)["mll"], rel=0.01)
    assert isinstance(edge, mf.Edge)
    assert len(select_dileptons(path, Selector(topology=topology)).mass) == 0  # now the fit uses them all


def test_the_hook_runs_once_per_chunk(ntuple):
    """A hook that smears at random would otherwise show the two selections different events."""
    calls = []

    def hook(events):
        calls.append(len(events))
        return events

    select_dileptons(ntuple, Selector(hook), chunksize=250)
    assert calls == [250, 150]
