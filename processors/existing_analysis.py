"""An analysis with its own cuts, and the plugin added: python processors/existing_analysis.py FILE..."""

import sys
from typing import Any

import awkward as ak
from coffea import processor
from coffea.analysis_tools import PackedSelection
from coffea.nanoevents import NanoAODSchema

import coffea_massfit as mf


class FourLeptonAnalysis(processor.ProcessorABC):
    def __init__(self, min_met: float = 0.0) -> None:
        self.min_met = min_met

    def process(self, events: Any) -> dict[str, Any]:
        electrons, muons, jets = events.Electron, events.Muon, events.Jet
        electrons = electrons[(electrons.pt > 10) & (abs(electrons.eta) < 2.5) & (electrons.cutBased >= 2)]
        muons = muons[(muons.pt > 10) & (abs(muons.eta) < 2.4) & (muons.pfRelIso04_all < 0.25)]
        jets = jets[(jets.pt > 30) & (abs(jets.eta) < 2.5)]
        for leptons in (electrons, muons):  # every isolated lepton is also a jet
            jets = jets[ak.all(jets.metric_table(leptons) > 0.4, axis=2)]
        cuts = PackedSelection()
        cuts.add("b veto", ~ak.any(jets.btagDeepFlavB > 0.4, axis=1))
        cuts.add("met", events.MET.pt > self.min_met)
        keep = cuts.all("b veto", "met")
        n_events = ak.sum(keep)

        # The plugin: one call, and one more entry in the output.
        sample = mf.Sample.from_objects(
            jets=jets,
            electrons=electrons,
            muons=muons,
            met=events.MET,
            events=events,
            mask=keep,
            selection=mf.Selection(min_met=self.min_met),  # the fit allows for the cut that it is told of
        )
        return {events.metadata["dataset"]: {"n_events": n_events, "sample": sample}}

    def postprocess(self, accumulator: dict[str, Any]) -> dict[str, Any]:
        return accumulator


if __name__ == "__main__":
    NanoAODSchema.warn_missing_crossrefs = False
    runner = processor.Runner(processor.IterativeExecutor(), schema=NanoAODSchema, metadata_cache={})
    output = runner({"signal": sys.argv[1:]}, FourLeptonAnalysis(min_met=100), treename="Events")["signal"]
    print(mf.fit(output["sample"], "relative_xi2"))  # quick, and needs no simulation
    print(mf.fit(output["sample"]))  # the likelihood: precise, once it is calibrated
