"""Which files the product wrote, told from their content. It knows those of every release."""

import re
from contextlib import suppress
from typing import Any

from coffea_massfit.compat.old_outputs import figure_companions, is_in_record
from coffea_massfit.files.addresses import PathLike, beside, is_remote, local_path, name_of
from coffea_massfit.files.reading import raw_stream

SAMPLE_HEADER = b"coffea_massfit"  # the key in a Parquet file's metadata
RECORDED_WORKSPACES = r"workspace[\d.e+_]*\.json"
SIGNATURE = "Written by coffea-massfit"

_HEAD, _TAIL = 1 << 12, 1 << 22  # bytes; a page ends with its provenance, and a PDF with its creator
_BEGINNINGS = {
    "result": r'\{\s*"format": "coffea-massfit result"',
    "calibration": r'\{\s*"format": "coffea-massfit calibration"',
    "limit": r'\{\s*"format": "coffea-massfit limits?"',
    "workspace": r'\{\s*"measurements": \[\s*\{\s*"name": "coffea-massfit"',
    "calibration stamp": r'\[\s*"[0-9a-f]{64}",\s*"[0-9a-f]{64}"\s*\]\s*$',
    "ensemble": r'\{\s*"(\w+)": \{\s*"method": "\1",\s*"size": ',
    "expectation": r'\[\s*\{\s*"luminosity": [^,]+,\s*"method": "\w+",\s*"size": ',
    "figure": r'\{\s*("format": "coffea-massfit figure"|"pseudo_experiment": \w+,\s*"axes": )',
    "LaTeX table": r"\\begin\{tabular\}\{lr*\}\s*\\hline\s*"
    r"(95\\% CL limit |GeV & (likelihood|[\w ]*\$\\[a-z]+\^2\$))",
    "HEPData record": f"# {SIGNATURE}",
    "settings file": "# Settings for massfit",
}


def _tail(stream: Any) -> bytes:
    stream.seek(max(stream.seek(0, 2) - _TAIL, 0))
    return bytes(stream.read())


def _of_parquet(stream: Any) -> str | None:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(stream)
    if SAMPLE_HEADER in (file.metadata.metadata or {}):
        return "sample"
    return "export of events" if {"cost", "chain1", "chain2"} <= {*file.schema_arrow.names} else None


def _of_root(stream: Any) -> str | None:
    import uproot

    file = uproot.open(stream)
    names = {*file["Events"].keys()} if file.keys(cycle=False) == ["Events"] else set()
    if {"cost", "chain1_N_px", "chain2_N_px"} <= names:
        return "export of events"
    # Simulation under the same names also says which of its events are signal.
    return "toy" if "Truth_p8E" in names and "Truth_isSignal" not in names else None


def _is_unsigned(path: PathLike, name: str, kind: str) -> bool:
    """Whether the neighbour ``name`` is an output of this kind, from a release that did not sign its
    figures.
    """
    if kind_of(neighbour := beside(path, name)) != kind:
        return False
    with raw_stream(neighbour) as stream:
        return not re.search(f"{SIGNATURE}|coffea-massfit figure".encode(), stream.read(_HEAD))


def _is_figure(path: PathLike, tail: bytes) -> bool:
    companions = figure_companions(name_of(path).name)
    return SIGNATURE.encode() in tail or (
        b"/Creator (Matplotlib" in tail and any(_is_unsigned(path, *pair) for pair in companions.items())
    )


def _is_unsigned_table(path: PathLike) -> bool:
    with raw_stream(beside(path, "submission.yaml")) as stream:
        listed = stream.read(_TAIL).decode(errors="replace")
    return SIGNATURE not in listed and is_in_record(name_of(path).name, listed)


def _kind(path: PathLike, stream: Any) -> str | None:
    head = stream.read(_HEAD)
    if head.startswith(b"PAR1"):
        return _of_parquet(stream)
    if head.startswith(b"root\0"):
        return _of_root(stream)
    if head.startswith(b"%PDF"):
        return "figure" if _is_figure(path, _tail(stream)) else None
    if head.lstrip().startswith(b"<!doctype html>"):
        return (
            "report"
            if re.search(
                rb"<h2>Provenance</h2>\s*(</summary>\s*<div [^>]*>\s*)?<p>coffea-massfit ", _tail(stream)
            )
            else None
        )
    if re.fullmatch(
        RECORDED_WORKSPACES, name_of(path).name
    ):  # JSON can hold no signature, so the record vouches
        with suppress(OSError), raw_stream(beside(path, "submission.yaml")) as submission:
            if (
                SIGNATURE in (listed := submission.read(_TAIL).decode(errors="replace"))
                and name_of(path).name in listed
            ):
                return "HEPData record"
    text = head.decode(errors="replace").lstrip("\ufeff")
    found = next((kind for kind, start in _BEGINNINGS.items() if re.match(start, text)), None)
    return found or ("HEPData record" if str(path).endswith(".yaml") and _is_unsigned_table(path) else None)


def kind_of(path: PathLike) -> str | None:
    """Which of the product's outputs this is, such as ``"sample"``; None for anything else."""
    try:
        if not is_remote(path) and not local_path(path).is_file():
            return None
        with raw_stream(path) as stream:
            return _kind(path, stream)
    except Exception:  # each reader has its own errors, and what cannot be read is not known to be ours
        return None
