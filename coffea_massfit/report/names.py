"""Display names of the masses, and any text as plain ASCII LaTeX that compiles without packages."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from coffea_massfit.settings.base import choose

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)


def _commands(characters: str, names: str) -> dict[str, str]:
    return dict(zip(characters, names.split()))


_CAPITALS = _commands("ΓΔΘΛΞΠΣΥΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega")
_SYMBOLS = _commands("ℓ±∓×·→←≈≤≥∞", "ell pm mp times cdot to leftarrow approx leq geq infty")
_MATH = {chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split()) if name != "o"} | _CAPITALS | _SYMBOLS
_WORDS = _commands(
    "\\~^<>|ßøØłŁæÆ",
    "textbackslash textasciitilde textasciicircum textless textgreater textbar ss o O l L ae AE",
)
_PLAIN = {
    **{character: f"$\\{name}$" for character, name in _MATH.items()},
    **{character: f"\\{name}{{}}" for character, name in _WORDS.items()},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # a row may not start with one
    "−": "$-$",
    "′": "$'$",
    "–": "--",
    "—": "---",
    "’": "'",
    "‘": "`",
    "“": "``",
    "”": "''",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327", "`'^~=u.\"rvc"))
_MATH_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar"}


def _character(character: str) -> str:
    if character in _PLAIN:
        return _PLAIN[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    kind = unicodedata.decomposition(character).partition(" ")[0]
    same = unicodedata.normalize("NFKC", character)
    if same == character:
        return f"{{[U+{ord(character):04X}]}}"
    command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
    return f"{command}{{{latex_text(same)}}}"


def latex_text(text: str) -> str:
    """A character that LaTeX does not know is shown by its code point."""
    parts: list[str] = []
    for character in unicodedata.normalize("NFD", text):
        if parts and parts[-1].startswith("$\\") and character in _MATH_ACCENTS:
            parts[-1] = f"$\\{_MATH_ACCENTS[character]}{{{parts[-1][1:-1]}}}$"
        elif parts and len(parts[-1]) == 1 and parts[-1].isalpha() and character in _ACCENTS:
            parts[-1] = f"\\{_ACCENTS[character]}{{{parts[-1]}}}"
        else:
            parts.append(_character(character))
    return "".join(parts)


Names = str | Mapping[str, str]


class _Name(NamedTuple):
    """``math`` is TeX of our own; a user's label has none, and is never interpreted."""

    text: str
    math: str | None = None


_PRESETS: dict[str, dict[str, _Name]] = {
    "plain": {},
    "SUSY": {
        "G": _Name("gluino", r"\tilde{g}"),
        "Z": _Name("squark", r"\tilde{q}"),
        "Q": _Name("squark′", r"\tilde{q}'"),
        "Y": _Name("neutralino 2", r"\tilde{\chi}^0_2"),
        "X": _Name("slepton", r"\tilde{\ell}"),
        "N": _Name("neutralino 1", r"\tilde{\chi}^0_1"),
    },
    "top": {"Y": _Name("top", "t"), "X": _Name("W", "W"), "N": _Name("ν", r"\nu")},
    "UED": {
        "G": _Name("KK gluon", "g^*"),
        "Z": _Name("KK quark", "q^*"),
        "Q": _Name("KK quark′", r"q'^*"),
        "Y": _Name("KK Z", "Z^*"),
        "X": _Name("KK lepton", r"\ell^*"),
        "N": _Name("KK photon", r"\gamma^*"),
    },
}


_SOURCE_WORDS = {
    "jet_scale": "jet energy scale",
    "electron_scale": "electron energy scale",
    "muon_scale": "muon momentum scale",
    "jet_resolution": "jet energy resolution",
    "met_soft": "MET noise",
    "met_response": "MET response",
    "particle_share": "share of particles",
    "fourth_step": "share with a fourth step",
    "X_share": "share of the heavier intermediate particle",
    "Z_share": "share of the heavier parent",
    "three_body": "three-body decay",
    "z_boson": "decay through a Z boson",
    "two_intermediates": "two intermediate particles",
    "two_parents": "two parents",
    "no_parent": "no narrow parent",
}
# Code in quotes stays as it must be typed.
_MASS = "[GZYXNQ][2b]?"
_IN_SENTENCES = (
    r'[a-z_]+="\w+"',
    rf"\b(?P<word>{'|'.join(_SOURCE_WORDS)})\b",
    rf"(?<![\w.-])(?P<mass>{_MASS}(-{_MASS})?|m[bl]l2?)(?![\w-]| boson)",
)


def in_words(name: str) -> str:
    """A nuisance, a parameter or a hypothesis, as a reader would call it."""
    return _SOURCE_WORDS.get(name, name)


def names_for(names: Names, result: Any) -> Names:
    """A user's ``names``; or where they are the plain ones, the top quark's for a fit of its decay."""
    given = {"preset": names} if isinstance(names, str) else dict(names)
    is_top = getattr(result, "provenance", {}).get("options", {}).get("spin") == "top"
    return given | {"preset": "top"} if is_top and given.get("preset", "plain") == "plain" else names


class Labels:
    """From a preset's name, or a mapping of masses to text that may name one under ``"preset"``."""

    def __init__(self, names: Names = "plain") -> None:
        given = {"preset": names} if isinstance(names, str) else dict(names)
        preset = _PRESETS[choose("preset of names", given.pop("preset", "plain"), _PRESETS)]
        self._labels = preset | {name.upper(): _Name(str(text)) for name, text in given.items()}

    def _parts(self, quantity: str) -> list[_Name]:
        if edge := {"mll": "dilepton edge", "mbl": "jet-lepton edge"}.get(quantity.removesuffix("2")):
            return [_Name(edge + ", chain 2" * quantity.endswith("2"))]
        return [self._one(name) for name in quantity.split("-")]

    def _one(self, name: str) -> _Name:
        if name.upper() not in self._labels and name.endswith("2") and (twin := self._labels.get(name[:-1])):
            return _Name(f"{twin.text} (chain 2)", twin.math and rf"{twin.math}\,(2)")
        if name.upper() not in self._labels and name.endswith("b") and (twin := self._labels.get(name[:-1])):
            return _Name(f"lighter {twin.text}", twin.math and f"{twin.math}{{}}_b")
        return self._labels.get(name.upper(), _Name(name))

    def text(self, quantity: str) -> str:
        return " − ".join(part.text for part in self._parts(quantity))

    def sentence(self, text: str, users_words: Iterable[str] = ()) -> str:
        """One of our sentences with these names for the masses, and with words for our identifiers."""

        def named(found: re.Match[str]) -> str:
            return (
                self.text(found["mass"])
                if found["mass"]
                else in_words(found["word"])
                if found["word"]
                else found[0]
            )

        kept = [rf"(?<!\w){re.escape(word)}(?!\w)" for word in users_words if len(word) > 1]
        return re.sub("|".join([*kept, *_IN_SENTENCES]), named, text)

    def subscript(self, mass: str) -> str:
        """For use inside TeX. A user's text cannot go there, so the mass keeps its letter."""
        return self._one(mass).math or mass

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
