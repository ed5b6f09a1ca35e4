"""Run every ``python`` and ``sh`` block of the README and the manual, page by page, in a scratch folder.

A block that needs what CI lacks, such as a batch system, follows a line ``<!-- not run -->``.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
CHECK_TOML = "import sys, coffea_massfit.settings.file as f; f.SettingsFile.load(sys.argv[1])"


def run_page(page: Path) -> bool:
    blocks = [
        (kind, code) for skipped, kind, code in BLOCK.findall(page.read_text(encoding="utf-8")) if not skipped
    ]
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in ("example_analysis", "processors"):
            shutil.copytree(ROOT / name, Path(folder) / name, ignore=shutil.ignore_patterns("output"))
        commands = [["bash", "-euc", code] for kind, code in blocks if kind == "sh"]
        for number, code in enumerate(code for kind, code in blocks if kind == "toml"):
            (Path(folder) / f"{number}.toml").write_text(code, encoding="utf-8")
            commands.append([sys.executable, "-c", CHECK_TOML, f"{number}.toml"])
        if script := "\n".join(code for kind, code in blocks if kind == "python"):
            (Path(folder) / "page.py").write_text(script, encoding="utf-8")
            commands.append([sys.executable, "page.py"])
        for command in commands:
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            if done.returncode:
                print(f"{page.name}: {command[-1]} failed\n{done.stderr}")
                return False
    print(f"{page.name}: {len(blocks)} examples ran", flush=True)
    return True


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        sys.exit(
            not all(list(pool.map(run_page, [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))])))
        )
