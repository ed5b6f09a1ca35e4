"""Run the examples of the README and the manual: ``python .ci/doc_examples.py [--refresh] [PAGE ...]``.

Each page runs from top to bottom in a scratch folder. A comment on the line before a block changes that:

    <!-- not run -->              it needs what CI lacks, such as a batch system
    <!-- save as NAME -->         it is a file that later blocks read
    <!-- output -->               it shows what the block before it prints
    <!-- output: FIRST ... LAST -->   only from the line that holds FIRST to the one that holds LAST

An output must have nearly the words that the page shows; its numbers vary with the machine. --refresh
rewrites the outputs, and the figures that a page draws.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from difflib import SequenceMatcher
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SEPARATOR, WIDTH, SAME_WORDS = "\f", 100, 0.6
IS_REFRESHED = "--refresh" in sys.argv


def as_python(comment: str, kind: str, code: str) -> str:
    if comment == "not run" or kind == "text":
        return ""
    if kind == "sh":
        return f"__import__('subprocess').run(['bash', '-euc', {code!r}], check=True)"
    if kind == "python" and comment.startswith("save as "):
        name = comment.removeprefix("save as ")
        return f"__import__('pathlib').Path({name!r}).write_text({code!r}, encoding='utf-8')"
    if kind == "toml":
        name = comment.removeprefix("save as ") or "settings.toml"
        return (
            f"__import__('pathlib').Path({name!r}).write_text({code!r}, encoding='utf-8')\n"
            f"__import__('importlib').import_module('coffea_massfit.settings.file').SettingsFile.load({name!r})"
        )
    return code


def excerpt(printed: str, comment: str) -> str:
    lines = [line for line in printed.splitlines() if "━" not in line]  # without coffea's progress bars
    first, _, last = comment.partition(": ")[2].partition(" ... ")
    start = next(k for k, line in enumerate(lines) if first in line)
    stop = next(k for k in range(start, len(lines)) if last in lines[k]) + 1 if last else None
    wrapped = (textwrap.fill(line, WIDTH + 10, subsequent_indent="  ") for line in lines[start:stop])
    return "\n".join(line.rstrip() for line in wrapped).strip("\n") + "\n"


def printed_by(page: Path, blocks: list[tuple[str, str, str]]) -> list[str]:
    """What each block prints."""
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
        "PYTHONUTF8": "1",
        "COLUMNS": str(WIDTH),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in ("example_analysis", "processors"):
            shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("output"))
        script = f"\nprint({SEPARATOR!r}, end='')\n".join(as_python(*block) for block in blocks)
        (folder / "page.py").write_text(script, encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "-u", "page.py"],
            cwd=folder,
            env=environment,
            capture_output=True,
            encoding="utf-8",
        )
        if done.returncode:
            raise ValueError(done.stderr)
        for figure in folder.glob("*.png") if IS_REFRESHED else ():
            shutil.copy(figure, page.parent)
    return done.stdout.split(SEPARATOR)


def run_page(page: Path) -> bool:
    text = page.read_text(encoding="utf-8")
    if not (matches := list(BLOCK.finditer(text))):
        return True
    try:
        printed = printed_by(page, [match.groups("") for match in matches])
        for k, match in reversed(list(enumerate(matches))):
            if (comment := match[1] or "").startswith("output"):
                found = excerpt(printed[k - 1], comment)
                text = text[: match.start(3)] + found + text[match.end(3) :]
                words = (re.findall("[A-Za-z]+", one) for one in (found, match[3]))
                if not IS_REFRESHED and SequenceMatcher(None, *words, autojunk=False).ratio() < SAME_WORDS:
                    raise ValueError(f"an output has changed; run with --refresh. It is now:\n{found}")
    except (ValueError, StopIteration) as error:
        print(f"{page.name}: {str(error) or 'an output lacks the lines that the page asks for'}", flush=True)
        return False
    if IS_REFRESHED:
        page.write_text(text, encoding="utf-8")
    print(f"{page.name}: its examples ran", flush=True)
    return True


if __name__ == "__main__":
    named = [Path(word) for word in sys.argv[1:] if word != "--refresh"]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(
            not all(list(pool.map(run_page, named or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])))
        )
