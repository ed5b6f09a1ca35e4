"""Les Houches files as generators write them, and as they get damaged."""

import bz2
import codecs
import gzip
import lzma
import re
import tracemalloc

import numpy as np
import pytest
from helpers import SPS1A, UNCUT, heard

import coffea_massfit as mf
from coffea_massfit.events import lhe

HEADER = "<header>\nm(χ) < 100 & <event> in a comment, by Müller\n</header>\n<init>"


def fortran(text):
    return re.sub(rb"-?\d+\.\d{6,}(e-\d+)?", lambda m: (b"%.15E" % float(m[0])).replace(b"E", b"D"), text)


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("events.lhe", bytes),
        ("events.lhe.gz", gzip.compress),
        ("events.lhe.xz", lzma.compress),
        ("events.bz2", bz2.compress),
        ("unpacked.lhe.gz", bytes),
        ("fort.69", fortran),
        ("events.dat", lambda text: text.replace(b"<event>", b'<event npLO=" -1 ">')),
        ("header.lhe", lambda text: text.replace(b"<init>", HEADER.encode("latin-1", "replace"))),
        ("wide.lhe", lambda text: text.decode().replace("<init>", HEADER).encode("utf-16")),
        ("WINDOWS.LHE", lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n")),
    ],
)
def test_dialects(les_houches, tmp_path, name, saved):
    (tmp_path / name).write_bytes(saved(les_houches))
    sample = mf.select(tmp_path / name, UNCUT, chunksize=25)
    np.testing.assert_array_equal(sample.column("event"), np.arange(1, 61))
    assert mf.xi2(sample, SPS1A).max() < 1e-6
    assert len(mf.select(tmp_path / name)) > 10


def test_joined_files_are_read_to_the_end(les_houches, tmp_path):
    (tmp_path / "two.lhe.gz").write_bytes(2 * gzip.compress(les_houches + b"\n"))
    assert len(mf.select(tmp_path / "two.lhe.gz", UNCUT)) == 120


def test_a_hook_sees_the_events(les_houches, tmp_path):
    (tmp_path / "a.lhe").write_bytes(les_houches)
    sample = mf.select(tmp_path / "a.lhe", UNCUT, hook=lambda events: events.MET.pt > 150, chunksize=25)
    whole = mf.select(tmp_path / "a.lhe", UNCUT)
    np.testing.assert_array_equal(
        sample.column("entry"), np.flatnonzero(np.hypot(*whole.column("met").T) > 150)
    )


def test_a_truncated_file_is_refused(les_houches, tmp_path):
    (tmp_path / "cut.lhe").write_bytes(les_houches[: len(les_houches) // 2])
    with pytest.raises(mf.InputError, match=r"cut\.lhe: truncated or damaged"):
        mf.select(tmp_path / "cut.lhe")


def test_particles_beyond_those_announced_are_refused(les_houches, tmp_path):
    (tmp_path / "a.lhe").write_bytes(les_houches.replace(b"</event>\n<event>", b"", 1))
    with pytest.raises(mf.InputError, match="more particles than it announces"):
        mf.select(tmp_path / "a.lhe")


def mangled(text, rng):
    at, lines = rng.integers(len(text)), text.splitlines(keepends=True)
    line = rng.integers(len(lines))
    return [
        text[:at],
        text[:at] + rng.bytes(rng.integers(1, 9)) + text[at + 4 :],
        b"".join(lines[:line] + lines[line + 1 :]),
        b"".join(lines[: line + 1] + lines[line:]),
        text[:at] + [b"<", b"<!--", b"nan", b"<event>", b"1e999", b"\n"][rng.integers(6)] + text[at:],
    ][rng.integers(5)]


def test_a_mangled_file_is_refused_or_loses_no_event(les_houches, tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "mangled.lhe", []
    for _ in range(150):
        path.write_bytes(mangled(les_houches, rng))
        try:
            assert heard(lambda: mf.select(path, UNCUT))[0].cutflow["all events"] == 60
        except mf.InputError as error:
            refused.append(str(error))
    assert 50 < len(refused) < 150
    assert all(message.startswith(str(path)) and "cannot be used" not in message for message in refused)


@pytest.mark.parametrize(
    "event", [b"1" * (lhe.LONGEST_LINE + 1), b"999999 1 1", b"1 1 1\n" + (b"#" * 999 + b"\n") * 9000], ids=len
)
def test_a_line_or_an_event_beyond_the_limits_is_refused(les_houches, tmp_path, event):
    (tmp_path / "a.lhe").write_bytes(les_houches.replace(b"<event>", b"<event>\n" + event, 1))
    with pytest.raises(mf.InputError, match="the limit of"):
        mf.select(tmp_path / "a.lhe")


def test_the_file_is_streamed(les_houches, tmp_path):
    (tmp_path / "a.lhe").write_bytes(100 * (les_houches + b"\n"))
    tracemalloc.start()
    count = sum(1 for _ in lhe.read_events(str(tmp_path / "a.lhe")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 6000
    assert peak < 10 * len(les_houches)
