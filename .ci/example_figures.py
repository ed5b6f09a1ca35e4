"""Compare the README's table with the result of ``make example``. With --refresh, rewrite it."""

import contextlib
import io
import re
import sys
from pathlib import Path

import coffea_massfit as mf
from coffea_massfit.report import terminal
from coffea_massfit.report.names import Labels

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"<!-- the example's result -->\n```text\n(.*?)```", re.DOTALL)
NUMBER = r"(?<= )[+−]?\d+\.?\d*(?= |$)"
TOLERANCE = 0.3  # of a row's error: the sampling of the intervals rounds differently on other processors


def printed() -> str:
    """The table of the masses and the verdict, as the command prints them."""
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        terminal.show_results([mf.Result.load(ROOT / "example_analysis/output/result.json")], Labels("SUSY"))
    lines = [line.rstrip() for line in stream.getvalue().splitlines()]
    rules = [k for k, line in enumerate(lines) if "───" in line]
    return "\n".join([*lines[: rules[3] + 1], " ...", lines[-1], ""])


def agrees(shown: str, found: str) -> bool:
    """Two lines, each with a name, a value and its errors."""
    numbers = [
        [abs(float(n.replace("−", "-"))) for n in re.findall(NUMBER, line[26:])] for line in (shown, found)
    ]
    if not re.search("[±−]\\s?\\d", found):
        return shown.strip(" ─").split() == found.strip(" ─").split()
    if shown[:26] != found[:26] or len(numbers[0]) < 2:
        return False
    (value, *errors), (true, *true_errors) = numbers
    return max(abs(value - true), abs(max(errors) - max(true_errors))) <= TOLERANCE * max(true_errors)


if __name__ == "__main__":
    readme, found = ROOT / "README.md", printed()
    text = readme.read_text(encoding="utf-8")
    block = BLOCK.search(text)
    if "--refresh" in sys.argv:
        readme.write_text(text[: block.start(1)] + found + text[block.end(1) :], encoding="utf-8")
    elif not all(agrees(*pair) for pair in zip(block[1].splitlines(), found.splitlines(), strict=True)):
        sys.exit(f"The README's table is not what the example prints:\n{found}")
