"""The figures and HEPData records of formats 1 to 3, which are not signed.

Their neighbours vouch for them.
"""

from pathlib import Path


def figure_companions(name: str) -> dict[str, str]:
    """The outputs that were written with a figure of this ``name``, and their kinds."""
    return {
        Path(name).with_suffix(".json").name: "figure",
        "../report.html": "report",
        "ensemble.json": "ensemble",
    }


def is_in_record(name: str, submission: str) -> bool:
    """Whether a file belongs to the product's record, whose ``submission.yaml`` has this text."""
    return "location: coffea-massfit" in submission and (
        name == "submission.yaml" or f"data_file: {name}" in submission
    )
