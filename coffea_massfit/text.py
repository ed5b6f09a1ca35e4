"""Text as it may be shown or stored: without the secrets in addresses, and harmless in a terminal."""

import re
import sys
import unicodedata

# Punctuation that ends a phrase is not part of the address before it.
_ADDRESS = re.compile(r"""://\S*?(?=[:;,.)\]'"]{0,3}(?:\s|$))""")
_PASSWORD = re.compile(r"(://[^/:?]*):[^/?]*@")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_IN_ASCII = {"ξ": "xi", "χ": "chi", "σ": "sigma", "ℓ": "l", "−": "-", "±": "+-", "→": "->", "≥": ">="}


def without_secrets(text: str) -> str:
    """The text, in which no address has its query or a password. Those hold access tokens.

    >>> without_secrets("https://me:word@host/a.root?authz=x:y: no such file")
    'https://me@host/a.root: no such file'
    """
    return _ADDRESS.sub(lambda found: _PASSWORD.sub(r"\1@", found[0]).partition("?")[0], text)


def one_line(text: str) -> str:
    """``without_secrets``, and with every character that would steer a terminal spelt out."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], without_secrets(text))


def printable(text: str) -> str:
    """``one_line`` for each line, in characters that the terminal's encoding has."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(found: re.Match[str]) -> str:
        if found[0].encode(encoding, "ignore"):
            return found[0]
        plain = _IN_ASCII.get(found[0]) or unicodedata.normalize("NFKC", found[0])
        return plain.encode(encoding, "backslashreplace").decode(encoding)

    return re.sub(r"[^\x00-\x7f]", spelt, "\n".join(map(one_line, text.split("\n"))))
