"""Draw the manual's figures that no table makes: ``python benchmarks/figures.py [NAME ...]``."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski
from coffea_massfit.kinematics.ring import ring_basis
from coffea_massfit.report.plots.style import BLUE, GREY, ORANGE, RED, STYLE

ROOT = Path(__file__).parents[1]
_MASSES = np.array([540, 177, 143, 96.0])
_JET_RESOLUTION = 0.1


@contextmanager
def drawing(name: str, size: tuple[float, float], layout: Any = "constrained") -> Iterator[Figure]:
    """A figure that is then saved in docs/."""
    with mpl.rc_context(STYLE):
        yield (figure := Figure(figsize=size, layout=layout))
        figure.savefig(ROOT / "docs" / f"{name}.png", dpi=90)


def chains() -> None:
    with drawing("chains", (9, 2.9)) as figure:
        ax = figure.subplots()
        ax.set(xlim=(-0.9, 6.3), ylim=(-1.75, 1.75))
        ax.set_axis_off()
        for side, lepton in ((1, "e"), (-1, "μ")):
            ax.plot([-0.8, 0], [side * 0.9, 0], color=GREY, linewidth=4)
            ax.text(-0.8, side * 1.15, "proton", ha="center", va="center", color=GREY)
            ax.plot([0, 0.5, 3.6], side * np.array([0, 0.55, 0.55]), color="black", linewidth=2)
            ax.plot([3.6, 4.7], [side * 0.55] * 2, "--", color=RED, linewidth=2)
            for k, name in enumerate("ZYXN"):
                ax.text(
                    0.9 + 1.1 * k,
                    side * 0.3,
                    name,
                    ha="center",
                    va="center",
                    size=16,
                    color=RED if k == 3 else "black",
                )
            for k, name in enumerate(("jet", f"near {lepton}", f"far {lepton}")):
                ax.plot(
                    [1.4 + 1.1 * k, 1.8 + 1.1 * k], side * np.array([0.55, 1.25]), color=BLUE, linewidth=2
                )
                ax.text(1.85 + 1.1 * k, side * 1.5, name, ha="center", va="center", color=BLUE, size=14)
        ax.plot(0, 0, "o", color=GREY, markersize=20)
        ax.text(
            4.85,
            0,
            "Both N are invisible.\nTheir transverse momenta\nadd up to the MET.",
            va="center",
            color=RED,
        )


def _one_event() -> tuple[Array, Array]:
    """Each chain's true jet, near lepton and far lepton, shaped (2, 3, 4), and its invisible momentum."""
    toy = mf.generate(_MASSES, 1, seed=4)
    return np.array([own.p4[0] for own in toy.objects]).reshape(2, 3, 4), toy.invisible[0]


def _ring(chain: Array, masses: Array, points: int) -> tuple[Array, Array]:
    """The invisible momenta that the two leptons allow, and the response of the jet that each would need."""
    (jet, near, far), (z, y, x, n) = chain, masses**2
    m2, phi = 2 * minkowski(near, far), np.linspace(0, 2 * np.pi, points, endpoint=False)
    radius = np.sqrt((y - x) * (x - n) / m2 - x)
    p_y = (1 + (x - n) / m2) * near + (y - x) / m2 * far
    p_y = p_y + radius * np.c_[np.cos(phi), np.sin(phi)] @ ring_basis(near, far)
    return p_y - near - far, 2 * minkowski(p_y, jet) / (z - y)


def _weights(response: Array) -> Array:
    return np.asarray(np.exp(-0.5 * (np.log(response) / _JET_RESOLUTION) ** 2))


def ring() -> None:
    visible, invisible = _one_event()
    (nodes, response), line = _ring(visible[0], _MASSES, 32), _ring(visible[0], _MASSES, 300)[0]
    with drawing("ring", (6.5, 4.4)) as figure:
        ax = figure.subplots()
        ax.plot(*line[:, :2].T, color=GREY, linewidth=1, label="allowed by the leptons")
        ax.scatter(
            *nodes[:, :2].T, s=6 + 150 * _weights(response), color=BLUE, label="nodes, sized by the jet"
        )
        ax.plot(*invisible[0, :2], "*", color=RED, markersize=16, label="true")
        ax.set(xlabel="$p_x$ of N [GeV]", ylabel="$p_y$ of N [GeV]")
        figure.legend(loc="outside upper center", ncols=3, columnspacing=0.8, handletextpad=0.3)


def met() -> None:
    visible, invisible = _one_event()
    # These keep the edge and the scale of the jet-lepton masses, so that only the MET can tell them apart.
    z, y, x, n = _MASSES**2
    heavy_x, heavy_n = 300.0**2, 250.0**2
    heavy_y = heavy_x + (y - x) * (1 - n / x) / (1 - heavy_n / heavy_x)
    heavy = np.sqrt([heavy_y + (z - y) * (1 - n / y) / (1 - heavy_n / heavy_y), heavy_y, heavy_x, heavy_n])
    with drawing("met", (6.5, 4.4)) as figure:
        ax = figure.subplots()
        for masses, colour, label in ((_MASSES, BLUE, "true masses"), (heavy, ORANGE, "N = 250 GeV")):
            (first, a), (second, b) = (_ring(chain, masses, 32) for chain in visible)
            predicted, weights = (
                (first[:, None] + second).reshape(-1, 4),
                np.outer(_weights(a), _weights(b)).ravel(),
            )
            ax.scatter(
                *predicted[:, :2].T,
                s=0.3 + 60 * weights / weights.max(),
                color=colour,
                alpha=0.6,
                label=label,
            )
        ax.plot(*invisible.sum(axis=0)[:2], "*", color=RED, markersize=16, label="measured")
        ax.set(xlabel="MET along x [GeV]", ylabel="MET along y [GeV]")
        figure.legend(loc="outside upper center", ncols=3)


FIGURES = {draw.__name__: draw for draw in (chains, ring, met)}

if __name__ == "__main__":
    for wanted in sys.argv[1:] or FIGURES:
        FIGURES[wanted]()
