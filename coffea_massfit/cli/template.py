"""``massfit init``: a commented settings file for an ntuple."""

import json
import os
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from coffea_massfit.analysis.arguments import file_of
from coffea_massfit.errors import InputError
from coffea_massfit.events.inputs import Input, expand
from coffea_massfit.events.inspecting import Layout, inspect_file
from coffea_massfit.files.addresses import is_remote, local_path
from coffea_massfit.files.writing import require_writable, write_text
from coffea_massfit.report.terminal import say
from coffea_massfit.settings.selection import ERAS, Selection
from coffea_massfit.settings.topology import Topology
from coffea_massfit.text import one_line, without_secrets

_CUTS = {
    "electron_pt": "GeV",
    "electron_eta": "the largest |eta|",
    "muon_pt": "GeV",
    "muon_eta": "the largest |eta|",
    "jet_pt": "GeV",
    "jet_eta": "the largest |eta|",
    "cleaning": "drop jets within this Delta R of a lepton",
    "max_jets": "how many leading jets are tried",
    "same_flavour": "also keep 4e and 4mu events",
}
_REST = """
[fit]
# methods = ["likelihood", "xi2"]
# constraints = { mll = "77.0 +- 0.5" }  # an endpoint measured on other events
# uncertainties = { jet_scale = 0.02 }  # included in the intervals
# calibration = "calibration.json"  # from massfit calibrate
# significance = 200  # pseudo-experiments, for the p-value of the backgrounds alone
# measure_spin = true

[report]
names = "plain"  # or "SUSY" or "UED"
"""
_REST_FOR_SHORT = """
[fit]
# spin = "top"  # for top quarks, with the topology top; stops and sleptons decay isotropically
# fixed = { N = 0 }  # a neutrino
# uncertainties = { jet_scale = 0.02 }  # included in the intervals
# calibration = "calibration.json"  # from massfit calibrate
"""


def _line(key: str, value: Any, comment: str = "") -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}" + (
        f"  # {one_line(comment)}" if comment else ""
    )


def _ntuple(layout: Layout) -> Iterator[str]:
    yield "\n[ntuple]  # whatever is not named here follows NanoAOD"
    yield from (_line(key, value) for key, value in layout.ntuple.items() if not isinstance(value, dict))
    if layout.met_collections:
        yield _line(
            "met_collection", layout.met_collections[0], f"the file has {', '.join(layout.met_collections)}"
        )
    for kind, branches in layout.ntuple.items():
        if isinstance(branches, dict):
            yield f"\n[ntuple.{kind}]  # guessed from the names: check them"
            yield from (_line(role, name) for role, name in branches.items())
            if kind == "jet":
                yield from (
                    "# " + _line("btag", name, "for a b veto; set btag_threshold too")
                    for name in layout.taggers
                )
            elif kind != "met" and "preset" not in layout.ntuple:
                yield '# iso = "..."  # a relative isolation; id = "..." names an identification level'
    yield from (f"# {note}" for note in layout.notes)
    for kind in layout.missing:
        yield f"\n# No {kind} branches were recognised. Name them:"
        yield f'# [ntuple.{kind}]\n# pt = "..."\n# phi = "..."'


def _tagging(layout: Layout) -> Iterator[str]:
    default = Selection()
    if "preset" in layout.ntuple:
        return
    if "jet" in layout.ntuple or "jet" in layout.missing:
        yield "# NO b VETO YET."
        yield _line("btag", "none", "remove this line once the jets have a btag branch above")
    elif "btagUParTAK4B" in layout.taggers:
        yield _line(
            "era", "2024", f"the medium point of btagUParTAK4B; the file has {', '.join(layout.taggers)}"
        )
    elif default.btag in layout.taggers:
        yield _line("btag", default.btag, f"the file has {', '.join(layout.taggers)}")
        yield _line(
            "btag_threshold", default.btag_threshold, 'or replace both lines by an era, such as era = "2018"'
        )
    else:
        yield f"# NO b VETO YET: {default.btag} is missing or empty. Choose a tagger and its threshold."
        yield _line("btag", "none", f"the file has {', '.join(layout.taggers) or 'no working tagger'}")
        yield "# btag_threshold = ..."


def _categories(inputs: Sequence[Input], has_eras: bool) -> Iterator[str]:
    """One for each year or era that the fileset's metadata name, if they name several.

    If the file ``has_eras``, those that are known set their b tag.
    """
    metadata = [{str(key).lower(): value for key, value in file.metadata.items()} for file in inputs]
    key = next((key for key in ("year", "era") if all(fields.get(key) for fields in metadata)), None)
    datasets = defaultdict[str, dict[str, None]](dict)
    for item, fields in zip(inputs, metadata if key else ()):
        datasets[str(fields[str(key)])][item.dataset] = None
    for name in sorted(datasets) if len(datasets) > 1 else ():
        yield "[[categories]]  # it inherits whatever it does not set"
        yield from (_line("name", name), _line("datasets", list(datasets[name])))
        yield from [f"selection = {{ {_line('era', name)} }}"] * (has_eras and name in ERAS)
        yield "# " + _line("calibration", file_of(name, "calibration.json"))
        yield f"# uncertainties = {{ {json.dumps(f'jet_scale:{name}')} = 0.01 }}  # this category's alone\n"


def init(arguments: Namespace) -> None:
    target = local_path(arguments.output)
    if target.is_file() and target.stat().st_size and not arguments.force:
        raise InputError(f"{target} exists; use --force to overwrite it, or -o for another name")
    topology = Topology.preset(arguments.topology or "3+3")
    first, *others = expand(arguments.file)
    # --force is for a settings file of the user's own, and for nothing else.
    kind = None if target.suffix.lower() == ".toml" else "settings file"
    require_writable(target, kind, [arguments.file, *(file.path for file in (first, *others))])
    layout = inspect_file(first.path, arguments.tree or first.tree)
    points = set(layout.mass_points)
    for other in others if points else ():  # the files of a grid differ in their flags
        points.update(inspect_file(other.path, arguments.tree or other.tree).mass_points)
    keeps_its_name = is_remote(arguments.file) or Path(arguments.file).is_absolute()
    source = arguments.file if keeps_its_name else os.path.relpath(arguments.file, target.parent)
    shown = without_secrets(source)
    lines = [
        '# Settings for massfit. Paths count from this folder, and "none" turns a cut off.',
        "\n[run]",
        _line("files", [shown], f"the first has {layout.n_entries:,} events"),
        *["# Its query or password was left out. Give the whole address on the command line."]
        * (shown != source),
        _line("workers", 1, "local processes"),
        *(f"# {_line('model', name)}" for name in sorted(points)),
        *["\n[topology]", _line("preset", arguments.topology)] * bool(arguments.topology),
        *_ntuple(layout),
        "\n[selection]",
        *(
            _line(key, layout.cuts.get(key, getattr(Selection(), key)), comment)
            for key, comment in _CUTS.items()
        ),
        *(line.replace("b VETO", "b TAG") if topology.takes_one_tag else line for line in _tagging(layout)),
        '# triggers = ["HLT_..."]  # any one of them',
        '# filters = ["Flag_goodVertices"]  # all of them',
        '# lumi_mask = "golden.json"  # for collision data',
        "# min_met = 150  # GeV; the fit allows for this cut",
    ]
    categories = _categories(
        [first, *others], has_eras=any(line.startswith(("era =", "btag_threshold =")) for line in lines)
    )
    write_text(
        target,
        "\n".join([*lines, _REST_FOR_SHORT if topology.is_short else _REST, *categories]).rstrip() + "\n",
        kind,
    )
    if points:
        say(f"This grid has {len(points)} mass points; choose one as model: {', '.join(sorted(points))}")
    say(f"Wrote {target}. Check it, and then: massfit run --settings {target}")
