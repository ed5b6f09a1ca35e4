"""Rules that hold for the whole source tree."""

import ast
import doctest
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import coffea_massfit as mf

PACKAGE = Path(mf.__file__).parent
SOURCES = sorted(path for path in PACKAGE.rglob("*.py") if path.name != "__main__.py")
# Each part may import those before it.
LAYERS = [
    "version",
    "errors",
    "files",
    "resources",
    "settings",
    "kinematics",
    "sample",
    "events",
    "fitting",
    "simulation",
    "report",
    "plot",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    for path in SOURCES:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path) if part != "__init__" else ():
            assert top != "coffea" or part == "events", f"{path} imports coffea"
            assert top != "pickle", f"{path} imports pickle"
            if top == "coffea_massfit":
                allowed = [part] if part == "kinematics" else LAYERS[: LAYERS.index(part) + 1]
                assert (rest or ["cli"])[0] in allowed, f"{path} imports {rest}"


def test_truth_branches_are_named_in_simulation_only():
    named = {
        path.relative_to(PACKAGE).parts[0]
        for path in SOURCES
        if "truthRole" in (text := path.read_text(encoding="utf-8")) or "Truth_" in text
    }
    assert named == {"simulation"}


def test_every_public_name_exists_and_is_known_to_type_checkers():
    typed = {rest[-1] for _, *rest in imports(PACKAGE / "__init__.py") if rest}
    for name in mf.__all__:
        assert getattr(mf, name) is not None
        assert name in typed


@pytest.mark.parametrize(
    "path",
    [path for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")],
    ids=lambda path: path.stem,
)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    assert doctest.testmod(module).failed == 0


SOLVE = """
import coffea_massfit as mf
from coffea_massfit.kinematics.linear import _fill_solutions as kernel
solutions = mf.generate((540, 177, 143, 96), 5).sample().D
print(sum(kernel.stats.cache_hits.values()), kernel.stats.cache_path is not None, solutions.tobytes().hex())
"""


def test_a_second_run_compiles_nothing_unless_the_code_has_changed(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))

    def run():
        return subprocess.check_output([sys.executable, "-c", SOLVE], text=True, cwd=tmp_path).split()

    (first_hits, _, compiled), (second_hits, _, cached) = run(), run()
    assert (first_hits, second_hits) == ("0", "1")
    assert cached == compiled  # to the last bit
    with (tmp_path / PACKAGE.name / "kinematics" / "fourvectors.py").open("a") as called_by_the_kernel:
        called_by_the_kernel.write("# a new release\n")
    assert run()[0] == "0"


def test_it_runs_without_any_writable_cache_folder(tmp_path):
    # Permissions do not stop root, so the only place that numba may use lies below a plain file.
    (tmp_path / "file").touch()
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    only_there = "from numba.core import caching as c; c.CacheImpl._locator_classes[1:] = []\n"
    assert subprocess.check_output(
        [sys.executable, "-c", only_there + SOLVE], text=True, env=environment
    ).split()[:2] == ["0", "False"]
