"""Les Houches events under NanoAOD's branch names: each final quark or gluon is a jet.

Generators write headers that are not XML, so this reads lines and looks only for a few tags.
"""

import io
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.inputs import decompressed
from coffea_massfit.files.reading import text_encoding
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity, transverse

LONGEST_LINE, MOST_PARTICLES, LONGEST_EVENT = 1 << 20, 10_000, 1 << 23  # in characters, but for the particles

Event = tuple[int, list[str]]
"""The number of the line that opens an event, then its own first line and its particles' lines."""

_TAG = re.compile(r"(<!--|-->|</?(?:LesHouchesEvents|header|init|event)(?:\s[^<>]*)?>)", re.IGNORECASE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dDqQ]|(?=[+-]\d{3}$))")
_PARTICLE = re.compile(r"\s*-?\d+\s+(-1|1|2)(\s+\d+){4}(\s+[-+.\d]\S*){7}\s*")
_COLLECTIONS = {"Jet": (1, 2, 3, 4, 5, 21), "Electron": (11,), "Muon": (13,), "Photon": (22,)}
_OTHER_VISIBLE = (6, 15, 23, 24, 25)
_FINAL = 1


def _damaged(line: int, what: str) -> InputError:
    return InputError(f"truncated or damaged at line {line}: {what}")


def _pieces(path: str) -> Iterator[tuple[int, str, str]]:
    """Each line's number with a tag's name, or with the text between tags."""
    with decompressed(path) as stream:
        encoding = text_encoding(stream.read(4) or b" ")
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, "replace") as text:
            for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE + 1), ""), start=1):
                if len(line) > LONGEST_LINE:
                    raise InputError(f"line {number} is longer than the limit of {LONGEST_LINE:,} characters")
                if ">" not in line and "<" not in line:
                    yield number, "", line
                    continue
                for k, piece in enumerate(_TAG.split(line)):
                    yield (number, piece.strip("<>").split()[0].lower(), "") if k % 2 else (number, "", piece)


def _event(start: int, pieces: Iterator[tuple[int, str, str]]) -> Event:
    lines, wanted, size = list[str](), 1, 0
    for number, tag, text in pieces:
        if tag == "/event":
            if len(lines) < wanted:
                raise _damaged(number, "the event has fewer particles than it announces")
            return start, lines
        if tag not in ("", "!--", "--"):
            break
        if (size := size + len(text) + 1) > LONGEST_EVENT:
            raise InputError(
                f"the event at line {start} is longer than the limit of {LONGEST_EVENT:,} characters"
            )
        if len(lines) < wanted and (text := text.strip()) and not text.startswith(("#", "<")):
            lines.append(text)
            if len(lines) == 1:
                if not (count := text.split()[0]).isdecimal():
                    raise _damaged(number, "an event must begin with its number of particles")
                if len(count) > 9 or int(count) > MOST_PARTICLES:
                    raise InputError(
                        f"the event at line {start} exceeds the limit of {MOST_PARTICLES:,} particles"
                    )
                wanted += int(count)
        elif _PARTICLE.fullmatch(text):
            raise _damaged(number, "the event has more particles than it announces")
    raise _damaged(start, "the event does not end")


def read_events(path: str) -> Iterator[Event]:
    """The events of one file, or of several that were joined end to end."""
    pieces, place, number, n_blocks = _pieces(path), "outside", 0, 0
    # Only the one tag that leaves a header or a comment counts there.
    moves = {
        ("outside", "leshouchesevents"): "start",
        ("start", "header"): "header",
        ("header", "/header"): "start",
        ("start", "!--"): "first comment",
        ("first comment", "--"): "start",
        ("start", "/init"): "events",
        ("events", "!--"): "comment",
        ("comment", "--"): "events",
        ("events", "/leshouchesevents"): "outside",
    }
    for number, tag, _ in pieces:
        if tag == "event" and place in ("start", "events", "outside"):
            if place == "outside" and not n_blocks:
                break
            place = "events"
            yield _event(number, pieces)
        elif place == "events" and tag in ("/event", "leshouchesevents"):
            raise _damaged(number, f"<{tag}> is out of place")
        elif (place, tag) in moves:
            n_blocks += place == "outside"
            place = moves[place, tag]
    if not n_blocks:
        raise InputError("no <LesHouchesEvents> block")
    if place != "outside":
        raise _damaged(number, "the file ends before </LesHouchesEvents>")


def _numbers(line: str, count: int, start: int) -> list[float]:
    words = line.split()[:count]
    try:
        if len(words) == count:
            return [float(word) for word in words]
    except ValueError:
        try:
            return [float(_FORTRAN_EXPONENT.sub("e", word)) for word in words]
        except ValueError:
            pass
    raise _damaged(start, f"the event has a line without its {count} numbers")


def _is_hadron(pdg: Array) -> Array:
    """Whether the digits are quarks and a spin that go together, in the PDG's scheme; or a nucleus."""
    spin, last, middle, first = (pdg // 10**place % 10 for place in range(4))
    has_quarks = (last > 0) & (middle > 0) & (np.maximum(np.maximum(first, middle), last) <= 5) & (spin > 0)
    is_meson = (first == 0) & (middle >= last) & (spin % 2 == 1)
    is_baryon = (first >= np.maximum(middle, last)) & (spin % 2 == 0)
    is_standard = (pdg < 1e6) | (pdg // 1e5 == 90)
    return np.asarray(
        (is_standard & has_quarks & (is_meson | is_baryon)) | np.isin(pdg, (130, 310)) | (pdg >= 1e9)
    )


def is_visible(pdg: Array, invisible: tuple[int, ...] = ()) -> Array:
    """Standard Model particles, but for neutrinos and for the codes that the user has named ``invisible``."""
    is_standard = _is_hadron(pdg) | np.isin(pdg, [*_OTHER_VISIBLE, *sum(_COLLECTIONS.values(), ())])
    return np.asarray(is_standard & ~np.isin(pdg, np.abs(invisible)))


def as_nanoaod(
    events: Iterable[Event], first_entry: int, invisible: tuple[int, ...] = ()
) -> tuple[dict[str, Any], list[str]]:
    """The branches, whose MET is the sum of the final particles that are not visible; and any warnings."""
    weights, rows = [], []
    for number, (start, (first, *lines)) in enumerate(events):
        weights.append(_numbers(first, 3, start)[2])
        particles = (_numbers(line, 11, start) for line in lines)
        rows += [(number, p[0], *p[6:9], p[10]) for p in particles if p[1] == _FINAL]
    table, n_events = np.array(rows, float).reshape(-1, 6), len(weights)
    owner, pdg, momentum = table[:, 0].astype(int), table[:, 1], table[:, 2:5]
    with np.errstate(all="ignore"):  # the selection counts and drops what is not finite
        values = {
            "pt": transverse(momentum),
            "eta": pseudorapidity(momentum),
            "phi": azimuth(momentum),
            "mass": table[:, 5],
            "charge": -np.sign(pdg),
            "btagDeepFlavB": (abs(pdg) == 5) * 1.0,
            "cutBased": np.full(len(pdg), 4),  # generated particles pass any identification
            "pfRelIso04_all": np.zeros(len(pdg)),
        }
        missed = momentum[:, :2] * ~is_visible(abs(pdg), invisible)[:, None]
        met = np.stack([np.bincount(owner, axis, n_events) for axis in missed.T], axis=-1)
        polar = {"pt": transverse(met), "phi": azimuth(met)}
    columns = {f"{name}_{part}": array for name in ("MET", "GenMET") for part, array in polar.items()}
    for name, ids in _COLLECTIONS.items():
        is_member = np.isin(abs(pdg), ids) & is_visible(abs(pdg), invisible)
        counts = np.bincount(owner[is_member], minlength=n_events)
        columns |= {
            f"{name}_{field}": ak.unflatten(array[is_member], counts) for field, array in values.items()
        }
    hadrons = np.unique(abs(pdg)[_is_hadron(abs(pdg)) & is_visible(abs(pdg), invisible)])
    notes = [
        f"Final particles with the code {code:.0f} are taken as hadrons, and are in no jet and not in the "
        "MET. If they are invisible, name them in ntuple.invisible."
        for code in hadrons
    ]
    return {**columns, "genWeight": np.array(weights), "event": first_entry + 1 + np.arange(n_events)}, notes
