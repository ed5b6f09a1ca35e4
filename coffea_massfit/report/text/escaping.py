"""Any text as plain ASCII LaTeX that compiles without packages."""

import unicodedata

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
