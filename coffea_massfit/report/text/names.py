"""Display names of the masses."""

from collections.abc import Mapping
from typing import NamedTuple

from coffea_massfit.report.text.escaping import latex_text
from coffea_massfit.settings.base import choose

Names = str | Mapping[str, str]


class Label(NamedTuple):
    """``math`` is TeX of our own; a user's label has none, and is never interpreted."""

    text: str
    math: str | None = None


_PRESETS: dict[str, dict[str, Label]] = {
    "plain": {},
    "SUSY": {
        "G": Label("gluino", r"\tilde{g}"),
        "Z": Label("squark", r"\tilde{q}"),
        "Q": Label("squark′", r"\tilde{q}'"),
        "Y": Label("neutralino 2", r"\tilde{\chi}^0_2"),
        "X": Label("slepton", r"\tilde{\ell}"),
        "N": Label("neutralino 1", r"\tilde{\chi}^0_1"),
    },
    "UED": {
        "G": Label("KK gluon", "g^*"),
        "Z": Label("KK quark", "q^*"),
        "Q": Label("KK quark′", r"q'^*"),
        "Y": Label("KK Z", "Z^*"),
        "X": Label("KK lepton", r"\ell^*"),
        "N": Label("KK photon", r"\gamma^*"),
    },
}


class Labels:
    """From a preset's name, or a mapping of masses to text that may name one under ``"preset"``."""

    def __init__(self, names: Names = "plain") -> None:
        own = {"preset": names} if isinstance(names, str) else dict(names)
        preset = _PRESETS[choose("preset of names", own.pop("preset", "plain"), _PRESETS)]
        self._labels = preset | {name.upper(): Label(str(text)) for name, text in own.items()}

    def _parts(self, quantity: str) -> list[Label]:
        if quantity.startswith("mll"):
            return [Label("dilepton edge" + ", chain 2" * (quantity != "mll"))]
        return [self._one(name) for name in quantity.split("-")]

    def _one(self, name: str) -> Label:
        if name.upper() not in self._labels and name.endswith("2") and (twin := self._labels.get(name[:-1])):
            return Label(f"{twin.text} (chain 2)", twin.math and rf"{twin.math}\,(2)")
        return self._labels.get(name.upper(), Label(name))

    def text(self, quantity: str) -> str:
        return " − ".join(part.text for part in self._parts(quantity))

    def figure(self, quantity: str) -> str:
        return " − ".join(
            f"${part.math}$" if part.math else figure_text(part.text) for part in self._parts(quantity)
        )

    def latex(self, quantity: str) -> str:
        return " $-$ ".join(
            f"${part.math}$" if part.math else latex_text(part.text) for part in self._parts(quantity)
        )


def figure_text(text: str) -> str:
    """Keep matplotlib from reading a user's dollars as mathematics."""
    return text.replace("$", r"\$")
