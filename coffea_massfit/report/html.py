"""Filling the templates of the reports."""

from pathlib import Path
from typing import Any

import jinja2

from coffea_massfit.files.ownership import SIGNATURE
from coffea_massfit.files.writing import write_text

PAGE = "report.html"


def write_page(template: str, folder: Path, **content: Any) -> Path:
    """Write the report in this ``folder``, and return its path."""
    loader = jinja2.PackageLoader(__package__, ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    write_text(
        folder / PAGE, environment.get_template(template).render(signature=SIGNATURE, **content), "report"
    )
    return folder / PAGE
