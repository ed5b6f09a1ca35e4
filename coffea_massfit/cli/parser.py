"""The command line's grammar. It imports nothing heavy, so that ``--help`` is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from coffea_massfit.text import one_line
from coffea_massfit.version import __version__

_FILES = "ROOT, Parquet or LHE files, URLs, globs, folders, text lists or a fileset JSON"


_SEED, _NUISANCE = "of the random numbers (default: 0)", "a systematic uncertainty, such as jet_scale=0.02"
_TOYS = 200


def as_meant(words: Sequence[str]) -> list[str]:
    """Two flags may or may not be followed by a value, which argparse alone would confuse with a file."""
    found = list(words)
    for k, (word, following) in enumerate(zip(words, [*words[1:], ""])):
        flag, _, value = word.partition("=")
        if flag == "--spin" and re.fullmatch("[SFV]{4}|ISOTROPIC|TOP", (value or following).upper()):
            found[k] = word.replace("--spin", "--assume-spin")
        elif word == "--significance" and not re.fullmatch(r"[+-]?[\d.]+(e\d+)?", following):
            found[k] = f"{word}={_TOYS}"
    return found


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(one_line(message))  # it quotes the user's words


def _common(parser: argparse.ArgumentParser, default: str, output: str) -> None:
    parser.add_argument(
        "-o", "--output", default=default, metavar="PATH", help=f"{output} (default: {default})"
    )
    parser.add_argument(
        "-s", "-c", "--settings", "--config", metavar="FILE", help="a TOML settings file; flags override it"
    )

    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--mass-point",
        "--model",
        dest="model",
        metavar="NAME",
        help="one mass point of a grid, such as T6_540_96",
    )
    group.add_argument("--workers", type=int, metavar="N", help="local processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://host:8786")
    group.add_argument("--chunksize", type=int, metavar="N", help="events read at a time (default: 100000)")
    group.add_argument(
        "--skip-bad-files",
        action="store_true",
        default=None,
        help="go on without unreadable files, and list them",
    )


def _fitting(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--method",
        action="append",
        metavar="NAME",
        help="likelihood, chi2, relative_xi2 or xi2; repeat it for several",
    )
    group.add_argument(
        "--constraint",
        "--edge",
        dest="edge",
        action="append",
        default=[],
        metavar="NAME=VALUE+-ERROR",
        help=(
            "an endpoint (mll, mjll, mjl_low, mjl_high, mjll_threshold), a mass or a difference: "
            "mll=77.0+-0.5, N=96+8-5, Y-N=80+-2"
        ),
    )
    group.add_argument(
        "--fix", action="append", default=[], metavar="NAME=VALUE", help="hold a mass, such as N=96"
    )
    group.add_argument(
        "--hypothesis", metavar="NAME", help="the decay, such as three_body (default: cascade)"
    )
    group.add_argument(
        "--uncertainty",
        action="append",
        default=[],
        metavar="NAME=FRACTION",
        help=_NUISANCE,
    )
    group.add_argument(
        "--no-checks",
        dest="checks",
        action="store_false",
        default=None,
        help="skip the tests against other decays",
    )
    group.add_argument(
        "--assume-spin", dest="spin", metavar="NAME", help="such as FSFS or top (default: isotropic)"
    )
    group.add_argument("--calibration", metavar="FILE", help="from massfit calibrate")
    group.add_argument("--start", metavar="Z,Y,X,N", help="fit from these masses instead of searching")
    group.add_argument("--cap", type=float, help="the most that one event adds to xi2 or chi2")
    group.add_argument(
        "--xi2-max", type=float, help="the paper's cut on a sample's total xi2, in (100 GeV)^4"
    )
    group.add_argument("--ignore-weights", action="store_true", help="count every event once")
    return group


def _reporting(group: Any) -> None:
    group.add_argument("--compare", action="store_true", default=None, help="fit and rank every hypothesis")
    group.add_argument(
        "--measure-spin",
        "--spin",
        dest="measure_spin",
        action="store_true",
        default=None,
        help="rank the assignments of spins",
    )
    group.add_argument(
        "--significance",
        type=int,
        nargs="?",
        const=_TOYS,
        metavar="N",
        help="the p-value of the backgrounds alone, from N pseudo-experiments (default: 200)",
    )
    group.add_argument("--hepdata", action="store_true", help="also write a HEPData record")
    group.add_argument("--no-report", action="store_true", help="write the results, but no page and no plots")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="massfit",
        description="Masses of new particles from events with two decay chains (arXiv:0907.5307).",
    )
    parser.add_argument("--version", action="version", version=f"coffea-massfit {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(handler=handler)
        return added

    run = command("run", "commands:run", "select events, fit them and write the report")
    run.add_argument("files", nargs="*", metavar="FILE", help=_FILES)
    _common(run, "massfit-output", "the folder for the results")
    _running(run)
    group = _fitting(run)
    group.add_argument(
        "--measure-edge",
        action="store_true",
        default=None,
        help="constrain mll by the events with one dilepton",
    )
    group.add_argument(
        "--expected", "--blind", action="store_true", help="fit a pseudo-experiment, and open no data file"
    )
    group.add_argument("--seed", type=int, default=0, help="of that pseudo-experiment")
    _reporting(group)

    expect = command("expect", "commands:expect", "the precision to expect, from simulation alone")
    _common(expect, "massfit-expected", "the folder for the results")
    expect.add_argument(
        "--fits",
        "--samples",
        dest="samples",
        type=int,
        default=100,
        metavar="N",
        help="pseudo-experiments per luminosity (default: 100)",
    )
    expect.add_argument(
        "--luminosities", metavar="L,L", help="in 1/fb (default: half, once and twice the planned one)"
    )
    expect.add_argument("--seed", type=int, default=0, help=_SEED)
    _running(expect)
    _fitting(expect)

    limit = command("limit", "commands:limit", "set upper limits on the simulated signals of the settings")
    limit.add_argument("files", nargs="*", metavar="FILE", help=_FILES)
    _common(limit, "massfit-limits", "the folder for the results")
    limit.add_argument(
        "--expected", "--blind", action="store_true", help="only the expected limits; open no data file"
    )
    limit.add_argument("--uncertainty", action="append", default=[], metavar="NAME=FRACTION", help=_NUISANCE)
    limit.add_argument("--seed", type=int, default=0, help=_SEED)
    _running(limit)

    select = command("select", "commands:select", "select events and save them as a sample")
    select.add_argument("files", nargs="*", metavar="FILE", help=_FILES)
    _common(select, "sample.parquet", "the sample's file, or a folder for it")
    _running(select)

    fit = command("fit", "commands:fit", "fit a saved sample and write the report")
    fit.add_argument(
        "sample", metavar="SAMPLE", help="from massfit select or merge; with categories, their folder"
    )
    _common(fit, "massfit-output", "the folder for the results")
    _reporting(_fitting(fit))

    merge = command("merge", "commands:merge", "join the samples of several jobs")
    merge.add_argument("samples", nargs="+", metavar="SAMPLE", help="from massfit select")
    merge.add_argument("-o", "--output", required=True, metavar="PATH", help="the joined sample's file")

    calibrate = command(
        "calibrate", "commands:calibrate", "calibrate the fit on simulation with known masses"
    )
    calibrate.add_argument(
        "files", nargs="+", metavar="FILE", help="one sample, ntuple, list or folder per mass point"
    )
    calibrate.add_argument(
        "--true-masses",
        "--masses",
        dest="masses",
        action="append",
        required=True,
        metavar="Z,Y,X,N",
        help="the true masses; repeat it for each point",
    )
    calibrate.add_argument(
        "--fits",
        "--samples",
        dest="samples",
        type=int,
        default=200,
        metavar="N",
        help="fits per point (default: 200)",
    )
    calibrate.add_argument(
        "--method", action="append", metavar="NAME", help="likelihood (default), chi2 or relative_xi2"
    )
    calibrate.add_argument("--assume-spin", dest="spin", metavar="NAME", help="such as FSFS or top")
    calibrate.add_argument("--ignore-weights", action="store_true", help="count every event once")
    _common(calibrate, "calibration.json", "the calibration's file")

    ensemble = command("ensemble", "commands:ensemble", "fit many pseudo-experiments and score them")
    ensemble.add_argument(
        "files", nargs="*", metavar="FILE", help="a sample or ntuples; toys if there is none"
    )
    ensemble.add_argument(
        "--true-masses",
        "--masses",
        dest="masses",
        required=True,
        metavar="Z,Y,X,N",
        help="the true masses, for scoring and for toys",
    )
    ensemble.add_argument(
        "--fits",
        "--samples",
        dest="samples",
        type=int,
        metavar="N",
        help="how many samples (default: every disjoint one, or 100 toys)",
    )
    ensemble.add_argument(
        "--smearing", type=float, metavar="FRACTION", help="smear parton-level events, uncut, as in the paper"
    )
    _common(ensemble, "massfit-ensemble", "the folder for the figures")
    _fitting(ensemble)
    for study in (calibrate, ensemble):
        study.add_argument(
            "--events-per-fit",
            "--size",
            dest="size",
            type=int,
            default=25,
            metavar="N",
            help="signal events in each (default: 25)",
        )
        study.add_argument("--seed", type=int, default=0, help=_SEED)
        study.add_argument(
            "--category", metavar="NAME", help="use the settings of this one of the [[categories]]"
        )
        _running(study)

    init = command("init", "template:init", "inspect an ntuple and write a settings file for it")
    init.add_argument("file", metavar="FILE", help="an ntuple, or a fileset whose years become categories")
    init.add_argument(
        "-o",
        "--output",
        default="massfit.toml",
        metavar="PATH",
        help="the settings file (default: massfit.toml)",
    )
    init.add_argument("--topology", metavar="NAME", help="a preset, such as top or 2+2 (default: 3+3)")
    init.add_argument("--tree", help="which tree, if the file has several")
    init.add_argument("--force", action="store_true", help="overwrite an existing settings file")
    return parser
