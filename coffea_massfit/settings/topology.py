"""The two decay chains: their visible particles, and which masses they share."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Growing, choose

JET_KINDS = ("jet", "bjet")
DILEPTON_CHAIN = ("jet", "lepton", "lepton")
_LONG_CHAIN = ("jet", *DILEPTON_CHAIN)
_SHORT_CHAINS = [(kind, "lepton") for kind in (*JET_KINDS, "lepton")]
_NAMES = ("G", "Z", "Y", "X", "N")
_PRESETS: dict[str, dict[str, Any]] = {
    "3+3": {},
    "3+2": {"visible": (DILEPTON_CHAIN, ("jet", "jet")), "masses": (_NAMES[1:], ("G", "Q", "N"))},
    "4+3": {"visible": (_LONG_CHAIN, DILEPTON_CHAIN)},
    "4+4": {"visible": (_LONG_CHAIN, _LONG_CHAIN)},
    "mixed": {"optional_step": "jet"},
    "top": {"visible": (("bjet", "lepton"),) * 2},
    "2+2": {"visible": (("lepton", "lepton"),) * 2},
}
_TWIN_SUFFIX = "2"


@pickled_by_name
class Topology(Growing):
    """Two chains, each from its heaviest particle down. A mass named in both is shared.

    Attributes:
        visible: Each chain's visible particles: ``"jet"``, ``"bjet"``, ``"lepton"``, ``"photon"``,
            ``"zboson"``, or the name of a collection that you supply.
        masses: The names of each chain's masses. The default ends in Z, Y, X, N.
        optional_step: The visible particle of a fourth step G → Z, which each of two three-step
            chains has with a fitted probability. Events need not hold it.

    Examples:
        >>> Topology.preset("3+2").names
        ('Z', 'Y', 'X', 'N', 'G', 'Q')
        >>> Topology().untied(keep=["N"]).names
        ('Z', 'Y', 'X', 'N', 'Z2', 'Y2', 'X2')
    """

    visible: tuple[tuple[str, ...], tuple[str, ...]] = (DILEPTON_CHAIN, DILEPTON_CHAIN)
    masses: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    optional_step: Literal["jet"] | None = None

    _added: ClassVar = ("optional_step",)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        visible = tuple(tuple(kind.lower() for kind in chain) for chain in self.visible)
        if self.steps not in ((3, 3), (3, 2), (4, 3), (4, 4), (2, 2)):
            raise SettingsError(
                f"chains of {self.steps[0]} and {self.steps[1]} steps are not supported; "
                "the choices, longer chain first, are 3+3, 3+2, 4+3, 4+4 and 2+2"
            )
        masses = self.masses
        if not any(masses):
            masses = (_NAMES[-self.steps[0] - 1 :], _NAMES[-self.steps[1] - 1 :])
            if self.steps == (3, 2):
                masses = _PRESETS["3+2"]["masses"]
        if self.is_short and not (visible[0] == visible[1] and visible[0] in _SHORT_CHAINS):
            raise SettingsError(
                "two chains of two steps must be alike, with a b jet, a jet or a lepton and then a "
                f"lepton; not {visible}"
            )
        for chain, names in zip(visible, masses):
            is_dilepton = chain.count("lepton") == 2 and chain[-2:] == ("lepton", "lepton")
            if "lepton" in chain and not is_dilepton and not self.is_short:
                raise SettingsError(f"leptons must be a chain's last two visible particles, not {chain}")
            if len(names) != len(chain) + 1 or len(set(names)) != len(names):
                raise SettingsError(f"the chain {chain} needs {len(chain) + 1} distinct masses, not {names}")
            if not all(name.isidentifier() and name[0].isupper() and name.isalnum() for name in names):
                raise SettingsError(f"a mass's name is a capital and then letters or digits, unlike {names}")
        if [n for n in masses[0] if n in masses[1]] != [n for n in masses[1] if n in masses[0]]:
            raise SettingsError("shared masses must come in the same order in both chains")
        if self.optional_step and (visible != (DILEPTON_CHAIN,) * 2 or _NAMES[0] in masses[0] + masses[1]):
            raise SettingsError("an optional step needs two jet-lepton-lepton chains, and no mass named G")
        self.__dict__.update(visible=visible, masses=masses)
        return self

    @classmethod
    def preset(cls, name: str) -> Self:
        """``"3+3"`` (the paper's), ``"3+2"``, ``"4+3"`` or ``"4+4"``, by the chains' steps.

        ``"mixed"`` is 3+3 with an optional fourth step, as for squarks that are made directly or from
        gluinos. ``"top"`` is two chains of a b jet and a lepton, as of top quarks or stops, and ``"2+2"`` is
        two chains of two leptons. Both have the masses Y, X and N.

        Args:
            name: One of these.
        """
        return cls(**_PRESETS[choose("topology", name, _PRESETS)])

    def untied(self, keep: Iterable[str] = ()) -> Self:
        """Give the second chain its own masses, ``Z2`` and so on, except those in ``keep``."""
        shared = [name for name in self.masses[1] if name in self.masses[0]]
        kept = {choose("shared mass", name, shared) for name in keep}
        second = tuple(n + _TWIN_SUFFIX if n in shared and n not in kept else n for n in self.masses[1])
        return self.replace(visible=self.visible, masses=(self.masses[0], second))

    @property
    def steps(self) -> tuple[int, int]:
        return len(self.visible[0]), len(self.visible[1])

    @property
    def is_short(self) -> bool:
        """Whether neither chain has a step above Y, so that the paper's linear system does not exist."""
        return self.steps == (2, 2)

    @property
    def dilepton_chains(self) -> list[int]:
        """The chains that end in two leptons, which have one flavour and can come from a Z boson."""
        return [c for c, kinds in enumerate(self.visible) if kinds[-2:] == ("lepton", "lepton")]

    @property
    def has_single_leptons(self) -> bool:
        """Whether each chain is a jet and one lepton, as in a top quark's decay."""
        return self.is_short and not self.dilepton_chains

    @property
    def takes_one_tag(self) -> bool:
        """Whether its chains are a b jet and a lepton, of which one jet may lack its b tag."""
        return self.is_short and "bjet" in self.needs

    @property
    def ladders(self) -> tuple[tuple[str, ...], ...]:
        """Each chain's masses, with the parent of an optional step."""
        return tuple(_NAMES[: bool(self.optional_step)] + names for names in self.masses)

    @property
    def names(self) -> tuple[str, ...]:
        """The distinct masses, the first chain's first."""
        return tuple(dict.fromkeys(self.ladders[0] + self.ladders[1]))

    @property
    def needs(self) -> Counter[str]:
        """How many objects of each kind an event must have."""
        return Counter(self.visible[0] + self.visible[1])

    @property
    def swappable(self) -> tuple[bool, bool]:
        """Per chain, whether the near and far particles look alike."""
        first, second = self.visible
        return first[-1] == first[-2], second[-1] == second[-2]


def pair_name(topology: Topology) -> str:
    """What a sentence calls the pair of a chain's last two particles, as in "the dilepton mass"."""
    return "jet-lepton" if topology.has_single_leptons else "dilepton"
