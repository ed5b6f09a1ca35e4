"""The accumulator that carries selected events from the processor to the fit."""

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from coffea_massfit.compat.old_samples import pickled_sample
from coffea_massfit.errors import InputError
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.columns import Columns, concatenate
from coffea_massfit.sample.normalisation import dataset_code, rescaled, scales
from coffea_massfit.sample.provenance import Cutflow, History, Recipe, Source, declared, join_histories
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology
from coffea_massfit.text import without_secrets

Derived = TypeVar("Derived")


@dataclass(frozen=True)
class _Piece:
    columns: Columns
    history: History
    is_chunk: bool  # chunks arrive in any order, and are sorted by their source


@pickled_by_name
class Sample:
    """Selected events with their candidates' D and E. It is immutable, adds and slices.

    Adding only links the two operands; the arrays are joined once, when first needed.
    Make one with ``select``, ``MassFitProcessor``, ``from_objects`` or ``load``.
    """

    def __init__(
        self, columns: Columns, recipe: Recipe, history: History | None = None, is_chunk: bool = False
    ):
        self._recipe = recipe
        self._length = len(columns)
        self._parts: tuple[Any, ...] = (_Piece(columns, history or History(), is_chunk),)
        self._joined: _Piece | None = None
        self._derived: dict[str, Any] = {}

    @classmethod
    def from_objects(
        cls,
        *,
        jets: Any = None,
        electrons: Any = None,
        muons: Any = None,
        met: Any,
        true_met: Any = None,
        others: Mapping[str, Any] | None = None,
        events: Any = None,
        weights: Any = None,
        mask: Any = None,
        selection: Selection | None = None,
        detector: Detector | None = None,
        topology: Topology | None = None,
    ) -> "Sample":
        """A sample from collections that you have selected and cleaned, in GeV.

        Events that lack the topology's objects are dropped and counted, and no other cut is applied.
        With dask-awkward arrays it returns a Dask ``Delayed`` that computes to the sample.

        Args:
            jets: Jagged records with pt, eta, phi and mass, or with px, py, pz and energy. For the topology
                ``"top"``, the tagger of ``selection`` says which are b jets, or else ``others={"bjet": ...}``
                does. Without either, they are all taken as b jets.
            electrons: Alike, with a charge. An ``energyErr`` is used.
            muons: Alike, with a charge. A ``ptErr`` is used.
            met: One record per event, with pt and phi or px and py. ``covXX``, ``covXY`` and ``covYY`` are
                used.
            true_met: In simulation, the same for the invisible particles' sum, such as ``events.GenMET``.
                Only ``calibrate`` reads it.
            others: Further collections, under the names that the topology gives them.
            events: Supplies the event numbers and ``genWeight``.
            weights: One number per event, or coffea's ``Weights``, in the place of ``genWeight``. The sample
                keeps the variations of ``Weights``, and a ``Variation`` can name them.
            mask: True for each event that passes your cuts, such as ``PackedSelection.all(...)``. All other
                arguments then have the whole chunk's length too.
            selection: Declare here the ``min_met`` and ``z_veto`` that you have applied, so that the fit
                allows for them. ``max_jets``, ``jet_mass``, ``same_flavour``, ``extra_lepton`` and
                ``is_data`` matter too.
            detector: The resolutions; CMS-like by default.
            topology: The chains; by default two of jet, lepton, lepton.
        """
        # Only building needs awkward, which a fit should not wait for.
        from coffea_massfit.sample.user_objects import sample_of_objects

        recipe = Recipe.of(selection=selection, detector=detector, topology=topology)
        collections = {"jet": jets, "electron": electrons, "muon": muons, "true_met": true_met}
        collections.update({name.lower(): records for name, records in (others or {}).items()})
        return cast(Sample, sample_of_objects(of_chunk, collections, met, events, weights, mask, recipe))

    def _pieces(self) -> list[_Piece]:
        pieces, pending = [], [self._parts]
        while pending:  # no recursion: ten thousand additions nest that deep
            node: Any = pending.pop()
            if isinstance(node, _Piece):
                pieces.append(node)
            else:
                pending.extend(reversed(node))
        return pieces

    def _whole(self) -> _Piece:
        if self._joined is None:
            pieces = self._pieces()
            if all(piece.is_chunk for piece in pieces):
                pieces.sort(
                    key=lambda p: [(s.dataset, s.path, s.identity, s.start) for s in p.history.sources]
                )
            history = join_histories(piece.history for piece in pieces)
            joint = scales(history.sources)
            parts = [rescaled(piece.columns, scales(piece.history.sources), joint) for piece in pieces]
            self._joined = _Piece(concatenate(parts), history, False)
            if not any(piece.is_chunk for piece in pieces):
                self._parts = (self._joined,)
        return self._joined

    def _with(self, **state: Any) -> "Sample":
        other = object.__new__(Sample)
        other.__dict__.update(self.__dict__, _joined=None, _derived={}, **state)
        return other

    def __len__(self) -> int:
        return self._length

    def __add__(self, other: "Sample") -> "Sample":
        if not isinstance(other, Sample):
            return NotImplemented
        self._recipe.require_same(other._recipe)
        recipe = other._recipe if self._recipe.is_toy else self._recipe  # it is a toy only if both are
        return self._with(_parts=(self._parts, other._parts), _length=len(self) + len(other), _recipe=recipe)

    def __radd__(self, other: int) -> "Sample":
        return self if other == 0 else NotImplemented  # lets sum() start from 0

    def __getitem__(self, which: Any) -> "Sample":
        """The events at a slice, a mask or a list of positions. The cutflow stays behind."""
        rows = np.atleast_1d(np.arange(len(self))[which])
        return Sample(self._columns.take(rows), self._recipe, replace(self._history, cutflow=Cutflow()))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "recipe": self._recipe,
            "pieces": [(p.columns, p.history, p.is_chunk) for p in self._pieces()],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickled_sample(state)
        self._recipe, self._parts = state["recipe"], tuple(_Piece(*piece) for piece in state["pieces"])
        self._length = sum(len(piece.columns) for piece in self._pieces())
        self._joined, self._derived = None, {}

    def __deepcopy__(self, memo: Any) -> "Sample":
        return self

    def save(self, path: PathLike) -> None:
        """Write a Parquet file with the events, the cutflow and the settings that made them.

        Args:
            path: The file. Only an earlier sample is replaced, once the new one is written whole.
        """
        from coffea_massfit.sample import storage

        storage.write(path, self._columns, self._recipe, self._history)

    @classmethod
    def load(cls, path: PathLike) -> "Sample":
        """Read a saved sample, of this release or an earlier one.

        Args:
            path: The file from ``save``.
        """
        from coffea_massfit.sample import storage

        return cls(*storage.read(path))

    @property
    def _columns(self) -> Columns:
        return self._whole().columns

    @property
    def _history(self) -> History:
        return self._whole().history

    def column(self, name: str) -> Array:
        """A read-only view of one of the arrays in docs/formats.md.

        Args:
            name: Such as ``"event"``, ``"weight"`` or ``"p4"``.
        """
        arrays = self._columns.arrays()
        if name not in arrays:
            raise InputError(f"a sample has no column {name!r}; it has {', '.join(arrays)}")
        view = arrays[name].view()
        view.flags.writeable = False
        return view

    @property
    def D(self) -> Array:
        """The matrix of P = D M + E, shaped (candidates, 8, 8)."""
        return self._of_linear_system("D")

    @property
    def E(self) -> Array:
        """The vector of P = D M + E, shaped (candidates, 8)."""
        return self._of_linear_system("E")

    def _of_linear_system(self, name: str) -> Array:
        if self.topology.is_short:
            raise InputError(f"two chains of two steps have no {name}: they leave two equations too few")
        return self.column(name)

    @property
    def cutflow(self) -> Cutflow:
        """The events left after each cut, and the branches that were used."""
        cutflow, sources = self._history.cutflow, [source for source in self._history.sources if source.met]
        used = {"MET": {s.met for s in sources}, "b tagger": {s.tagger for s in sources}}
        return Cutflow(
            cutflow, cutflow.dropped, {what: ", ".join(sorted(u)) for what, u in used.items() if u}
        )

    @property
    def skipped(self) -> tuple[str, ...]:
        """Each input that was skipped, with the reason."""
        return self._history.skipped

    @property
    def selection(self) -> Selection:
        """The cuts that made it."""
        return self._recipe.selection

    @property
    def detector(self) -> Detector:
        """The resolutions that its objects carry."""
        return self._recipe.detector

    @property
    def topology(self) -> Topology:
        """The chains of its candidates."""
        return self._recipe.topology

    def __repr__(self) -> str:
        chains = " + ".join("-".join(chain) for chain in self.topology.visible)
        return f"Sample({len(self):,} events, {len(self._columns.slots):,} candidates, {chains})"

    def _repr_html_(self) -> str:
        return f"<p><b>{html.escape(repr(self))}</b></p>{self.cutflow._repr_html_()}"


# What the package's other parts need of a sample. As functions, they stay out of its public interface.


def columns_of(sample: Sample) -> Columns:
    return sample._columns


def recipe_of(sample: Sample) -> Recipe:
    return sample._recipe


def history_of(sample: Sample) -> History:
    return sample._history


def settled(sample: Sample, more: History | None = None) -> Sample:
    """The same events, in an order that later additions keep, with ``more`` added to their record."""
    if more is not None:
        history = join_histories([sample._history, more])
        columns = rescaled(sample._columns, scales(sample._history.sources), scales(history.sources))
        return Sample(columns, sample._recipe, history)
    return Sample(sample._columns, sample._recipe, sample._history)


def cached(sample: Sample, name: str, compute: Callable[[], Derived]) -> Derived:
    if name not in sample._derived:
        sample._derived[name] = compute()
    found: Derived = sample._derived[name]
    return found


def of_chunk(
    columns: Columns, recipe: Recipe, history: History, metadata: Mapping[str, Any], **used: Any
) -> Sample:
    """A sample that knows its place in a file, if coffea's ``metadata`` gives one."""
    if "entrystart" not in metadata:
        return Sample(columns, recipe, history)
    start, path = int(metadata["entrystart"]), str(metadata.get("filename", ""))
    identity = str(metadata.get("fileuuid") or without_secrets(path))
    dataset = str(metadata.get("dataset", ""))
    source = Source(dataset, path, identity, start, int(metadata["entrystop"]), **used).with_stated(
        **declared(metadata)
    )
    entry = np.where(columns.entry < 0, -1, columns.entry + start)
    codes = np.full(len(columns), dataset_code(dataset), np.uint32)
    return Sample(
        replace(columns, entry=entry, dataset=codes), recipe, replace(history, sources=(source,)), True
    )
