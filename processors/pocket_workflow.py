"""A PocketCoffea workflow that adds a sample per dataset to its output, under "massfit"."""

from typing import Any

import awkward as ak
from pocket_coffea.workflows.base import BaseProcessorABC

import coffea_massfit as mf


class FourLeptons(BaseProcessorABC):
    def apply_object_preselection(self, variation: str) -> None:
        """Put your own object selection here."""
        events = self.events
        electrons = events.Electron[(events.Electron.pt > 10) & (events.Electron.cutBased >= 2)]
        muons = events.Muon[(events.Muon.pt > 10) & (events.Muon.pfRelIso04_all < 0.25)]
        jets = events.Jet[(events.Jet.pt > 30) & (abs(events.Jet.eta) < 2.5)]
        for leptons in (electrons, muons):
            jets = jets[ak.all(jets.metric_table(leptons) > 0.4, axis=2)]
        events["ElectronGood"], events["MuonGood"], events["JetGood"] = electrons, muons, jets

    def count_objects(self, variation: str) -> None:
        self.events["nBJetGood"] = ak.sum(self.events.JetGood.btagDeepFlavB > 0.4, axis=1)

    def fill_column_accumulators_extra(self, variation: str) -> None:
        if variation != "nominal":
            return
        events = self.events
        self.output["massfit"] = {
            self._dataset: mf.Sample.from_objects(
                jets=events.JetGood,
                electrons=events.ElectronGood,
                muons=events.MuonGood,
                met=events.MET,
                true_met=events.GenMET if "GenMET" in events.fields else None,
                events=events,
                weights=self.weights_manager.get_weight() if self._isMC else None,
            )
        }


def has_no_b_jet(events: Any, **_: Any) -> Any:
    return events.nBJetGood == 0
