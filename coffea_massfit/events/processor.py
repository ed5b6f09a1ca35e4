"""The coffea processor."""

import warnings
from typing import Any

import hist
from coffea.processor import ProcessorABC

from coffea_massfit.errors import MassFitWarning
from coffea_massfit.events.selection.dask_mode import lazy_sample
from coffea_massfit.events.selection.hooks import Hook
from coffea_massfit.events.selection.selector import Selector
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of
from coffea_massfit.sample.building.partitions import is_lazy
from coffea_massfit.sample.merging import pooling_notes, without_duplicates
from coffea_massfit.sample.spectra import spectra
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology

_AXES = {
    "m_ll": hist.axis.Regular(300, 0, 600, name="m_ll", label=r"$m_{\ell\ell}$ [GeV]"),
    "m_jll": hist.axis.Regular(250, 0, 2500, name="m_jll", label=r"$m_{j\ell\ell}$ [GeV]"),
    "m_jl": hist.axis.Regular(200, 0, 2000, name="m_jl", label=r"$m_{j\ell}$ [GeV]"),
    "met": hist.axis.Regular(200, 0, 2000, name="met", label=r"$p_T^\mathrm{miss}$ [GeV]"),
    "n_jets": hist.axis.Integer(0, 16, name="n_jets", label="jets"),
}


def _output(sample: Sample) -> dict[str, Any]:
    histograms = {
        name: hist.Hist(_AXES[name], storage=hist.storage.Weight()).fill(values, weight=weights)
        for name, (values, weights) in spectra(columns_of(sample)).items()
    }
    return {"sample": sample, "cutflow": sample.cutflow, **histograms}


@pickled_by_name
class MassFitProcessor(ProcessorABC):  # type: ignore[misc]
    """Selects events and precomputes D and E.

    Its output holds, per dataset, ``"sample"``, ``"cutflow"``, and the histograms ``"m_ll"``,
    ``"m_jll"``, ``"m_jl"``, ``"met"`` and ``"n_jets"``. In dask mode each is a Dask ``Delayed``.

    Args:
        selection: The cuts.
        detector: The resolutions; CMS-like by default.
        topology: The chains; by default two of jet, lepton, lepton.
        ntuple: The branch names, if they are not NanoAOD's.
        hook: ``hook(events)`` runs first, and returns corrected or fewer events, or a mask. It may be named,
            as ``"file.py:function"``.
        model: One mass point of a signal grid, such as ``"T6_540_96"``: the events with that ``GenModel``
            flag, and their own sum of weights.
    """

    def __init__(
        self,
        selection: Selection | None = None,
        detector: Detector | None = None,
        *,
        topology: Topology | None = None,
        ntuple: Ntuple | None = None,
        hook: Hook | str | None = None,
        model: str | None = None,
    ) -> None:
        self._selector = Selector(
            hook, model, selection=selection, detector=detector, topology=topology, ntuple=ntuple
        )

    def process(self, events: Any) -> dict[str, dict[str, Any]]:
        """Select one chunk of ``events``, or in dask mode a whole dataset."""
        dataset = (getattr(events, "metadata", None) or {}).get("dataset", "events")
        if not is_lazy(events):
            return {dataset: _output(self._selector(events))}
        import dask

        output = dask.delayed(_output)(dask.delayed(without_duplicates)(lazy_sample(self._selector, events)))
        return {dataset: {name: output[name] for name in ("sample", "cutflow", *_AXES)}}

    def postprocess(self, accumulator: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """Put each dataset of ``accumulator`` in file order, without duplicate events."""
        for dataset, output in accumulator.items():
            sample = without_duplicates(output["sample"])
            sources, model = history_of(sample).sources, self._selector.model
            if model and not any(source.mass_points for source in sources):
                warnings.warn(
                    f"No input of {dataset} has the mass point {model}.", MassFitWarning, stacklevel=2
                )
            changed = len(sample) < len(output["sample"])
            output.update(_output(sample) if changed else {"sample": sample, "cutflow": sample.cutflow})
            for message in (*history_of(sample).warnings, *pooling_notes(sample, of_weights=False)):
                warnings.warn(message, MassFitWarning, stacklevel=2)
        return accumulator
