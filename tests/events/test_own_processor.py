"""The plugin inside a processor that has its own selection and weights."""

import awkward as ak
import numpy as np
import pytest
from coffea.analysis_tools import PackedSelection, Weights
from coffea.nanoevents import NanoAODSchema, NanoEventsFactory

import coffea_massfit as mf

pytestmark = pytest.mark.filterwarnings("ignore:Missing cross-reference")


def read(ntuple, mode="eager"):
    return NanoEventsFactory.from_root({str(ntuple): "Events"}, schemaclass=NanoAODSchema, mode=mode).events()


def objects(events):
    jets = events.Jet
    for leptons in (events.Electron, events.Muon):
        jets = jets[ak.all(jets.metric_table(leptons) > 0.4, axis=2)]
    return {
        "jets": jets,
        "electrons": events.Electron,
        "muons": events.Muon,
        "met": events.MET,
        "events": events,
    }


@pytest.mark.parametrize("mode", ["eager", "virtual", "dask"])
def test_a_mask_with_coffeas_weights_equals_cutting_everything(ntuple, mode):
    events, cuts = read(ntuple, mode), PackedSelection()
    cuts.add("met", events.MET.pt > 200)
    weights = Weights(None if mode == "dask" else len(events))
    weights.add("scale factor", 1 + events.MET.pt / 1e4)
    sample = mf.Sample.from_objects(**objects(events), mask=cuts.all("met"), weights=weights)
    sample = sample.compute() if mode == "dask" else sample
    whole = read(ntuple)
    kept = whole[whole.MET.pt > 200]
    expected = mf.Sample.from_objects(**objects(kept), weights=1 + kept.MET.pt / 1e4)
    assert (sample.cutflow["all events"], sample.cutflow["your mask"]) == (len(whole), len(kept))
    for name in ("event", "weight", "D"):
        np.testing.assert_allclose(sample.column(name), expected.column(name), rtol=1e-6)


@pytest.mark.parametrize("mask", [np.ones(3, bool), np.arange(400), True, "met"])
def test_impossible_masks(ntuple, mask):
    with pytest.raises(mf.InputError, match="mask must be true or false"):
        mf.Sample.from_objects(**objects(read(ntuple)), mask=mask)


@pytest.mark.parametrize("method", ["likelihood", "relative_xi2"])
def test_jets_that_were_not_cleaned_of_the_leptons_are_noticed(ntuple, method):
    clean = objects(read(ntuple)[:50])
    momenta = [clean[name][["pt", "eta", "phi", "mass"]] for name in ("jets", "electrons", "muons")]
    jets = ak.zip(
        {field: ak.concatenate([own[field] for own in momenta], axis=1) for field in momenta[0].fields}
    )
    good, bad = (
        mf.fit(mf.Sample.from_objects(**own), method, checks=False) for own in (clean, clean | {"jets": jets})
    )
    assert good.valid
    assert not bad.quotable
    assert any("clean the jets" in warning for warning in bad.warnings)


def test_a_background_from_its_cross_section(selected):
    background = mf.Background(selected, "ttZ", cross_section=0.28, luminosity=139, uncertainty=0.1)
    assert background.expected == pytest.approx(280 * 139 * len(selected) / 400)
    stated = mf.Background(selected[:10], cross_section=0.28, luminosity=139, sum_of_weights=1e5)
    assert stated.expected == pytest.approx(280 * 139 * 10 / 1e5)
    for wrong in (
        {"cross_section": 1},
        {"luminosity": 1, "expected": 3},
        {"luminosity": -1, "cross_section": 1},
        {"luminosity": 1},
    ):
        with pytest.raises(mf.SettingsError, match=r"cross_section|luminosity"):
            mf.Background(selected, **wrong)
