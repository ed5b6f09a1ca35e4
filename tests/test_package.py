"""Rules that hold for the whole source tree."""

import ast
import doctest
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import coffea_massfit as mf

PACKAGE = Path(mf.__file__).parent
SOURCES = sorted(path for path in PACKAGE.rglob("*.py") if path.name != "__main__.py")
# Each part may import those before it.
LAYERS = [
    "version",
    "exports",
    "pickling",
    "text",
    "errors",
    "progress",
    "resources",
    "files",
    "kinematics",
    "settings",
    "sample",
    "events",
    "model",
    "webber",
    "likelihood",
    "toys",
    "records",
    "search",
    "setup",
    "uncertainty",
    "inference",
    "studies",
    "calibration",
    "limits",
    "analysis",
    "report",
    "plot",
    "cli",
]
OLD_FILES = "compat"  # any part may hand it an old file, and it may build any part's objects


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
        for top, *rest in imports(path) if part not in ("__init__", OLD_FILES) else ():
            assert top != "coffea" or part == "events", f"{path} imports coffea"
            assert top != "pickle", f"{path} imports pickle"
            if top == "coffea_massfit":
                allowed = [part] if part == "kinematics" else [*LAYERS[: LAYERS.index(part) + 1], OLD_FILES]
                assert (rest or ["cli"])[0] in allowed, f"{path} imports {rest}"


def sources_with(pattern):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in SOURCES
        if re.search(pattern, path.read_text(encoding="utf-8"))
    }


def test_only_toys_write_truth_branches_and_only_the_scoring_reads_them():
    """A toy's file is also recognised by their names."""
    assert sources_with("truthRole|Truth_") == {"toys/toy.py", "studies/truth.py", "files/writing.py"}


def test_no_modules_and_no_folders_import_each_other_in_a_circle():
    def place(parts):
        path = PACKAGE
        for part in parts:
            path = path / part if (path / part).is_dir() or (path / f"{part}.py").exists() else path
        return path if path.is_dir() else path.with_suffix(".py")

    modules, folders = defaultdict(set), defaultdict(set)
    for path in (path for path in SOURCES if path.name != "__init__.py" and path.parent.name != OLD_FILES):
        for target in (place(rest) for top, *rest in imports(path) if top == PACKAGE.name):
            modules[path].add(target)
            folders[path.parent] |= {target.parent} - {path.parent, *path.parents}
    for graph in (modules, folders):
        assert list(TopologicalSorter(graph).static_order())


def public_objects():
    plots = [getattr(mf.plot, name) for name in mf.plot.__all__]
    for own in (*(getattr(mf, name) for name in mf.__all__ if name != "plot"), *plots):
        yield own
        if inspect.isclass(own) and not issubclass(own, mf.Constraint):
            members = (getattr(own, name) for name in vars(own) if not name.startswith(("_", "model_")))
            yield from filter(lambda member: inspect.isroutine(member) and callable(member), members)


def arguments_of(own):
    if not inspect.isclass(own) or issubclass(own, mf.Constraint | mf.MassFitProcessor):
        return set(inspect.signature(own).parameters) - {"self"}
    return {name for name in inspect.get_annotations(own) if not name.startswith("_")}


def test_every_public_argument_and_field_is_explained():
    missing = {
        own.__qualname__: unexplained
        for own in public_objects()
        if (
            unexplained := [n for n in arguments_of(own) if not re.search(rf"\b{n}(:|``)", own.__doc__ or "")]
        )
        or not own.__doc__
    }
    assert not missing


def test_every_public_name_exists_and_is_known_to_type_checkers():
    typed = {rest[-1] for _, *rest in imports(PACKAGE / "__init__.py") if rest}
    for name in mf.__all__:
        assert getattr(mf, name) is not None
        assert name in typed


def test_the_api_page_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: coffea_massfit\.(\w+)", page, re.MULTILINE)) == mf.__all__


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


@pytest.mark.slow
def test_a_second_run_compiles_nothing_unless_the_code_has_changed(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))

    def run():
        done = subprocess.run([sys.executable, "-c", SOLVE], text=True, cwd=tmp_path, capture_output=True)
        return *done.stdout.split(), done.stderr.count("compiling")

    (first_hits, _, compiled, first_said), (second_hits, _, cached, second_said) = run(), run()
    assert (first_said, second_said) == (1, 0)
    assert (first_hits, second_hits) == ("0", "1")
    assert cached == compiled  # to the last bit
    with (tmp_path / PACKAGE.name / "kinematics" / "fourvectors.py").open("a") as called_by_the_kernel:
        called_by_the_kernel.write("# a new release\n")
    assert run()[0] == "0"


@pytest.mark.slow
def test_it_runs_without_any_writable_cache_folder(tmp_path):
    # Permissions do not stop root, so the only place that numba may use lies below a plain file.
    (tmp_path / "file").touch()
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    only_there = "from numba.core import caching as c; c.CacheImpl._locator_classes[1:] = []\n"
    assert subprocess.check_output(
        [sys.executable, "-c", only_there + SOLVE], text=True, env=environment
    ).split()[:2] == ["0", "False"]
