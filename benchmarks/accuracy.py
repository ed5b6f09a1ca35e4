"""Every figure of docs/accuracy.md and docs/topologies.md: python benchmarks/accuracy.py --data FOLDER

FOLDER holds the Pythia files that docs/accuracy.md describes. True masses only score the fits,
except in the rows labelled "from the truth" and in the calibration.
"""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import topologies
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.inference.evidence import mixed_events

SPS1A = (540, 176.8, 143.0, 96.1)
TRUTH = {
    "sps1a": SPS1A,
    "heavy": (1401, 600, 380, 250),
    "medium": (827, 299.1, 221.9, 161),
    "wide": (1001, 500, 450, 100),
    "split": (901, 500, 200, 150),
    "compressed": (601, 500, 460, 420),
}
MAIN_ROWS = [("sps1a_parton", smearing, 25) for smearing in (0.0, 0.05, 0.1)]
MAIN_ROWS += [("sps1a_reco", None, 25), ("heavy_reco", None, 25), ("sps1a_inclusive", None, 100)]


def truth(name: str) -> tuple[float, ...]:
    return TRUTH[name.split("_")[0]]


class Study:
    def __init__(self, data: Path, workers: int) -> None:
        self.data, self.workers = data, workers
        self.sample, self.ensemble = cache(self._sample), cache(self._ensemble)

    def _sample(self, name: str, jet_mass: str = "keep") -> mf.Sample:
        if "parton" in name:
            return mf.select(
                self.data / f"{name}.root", mf.Selection.uncut(jet_mass=jet_mass), mf.Detector.uniform(0)
            )
        return mf.select(self.data / f"{name}.root")

    def _ensemble(self, name, smearing, size, method, jet_mass="keep", **options):
        sample = self.sample(name, jet_mass)
        return mf.ensemble(
            sample, truth(name), size=size, smearing=smearing, method=method, workers=self.workers, **options
        )

    def methods(self) -> None:
        heading("Methods", "Sample", "Fits", "Method", "RMSE", "Bias", "Coverage (%)", "f_cor", "Valid")
        for name, smearing, size in MAIN_ROWS:
            for method in ("likelihood", "chi2", "xi2"):
                self._score(
                    name if smearing is None else f"{name}, {smearing:.0%}",
                    self.ensemble(name, smearing, size, method),
                )

    def _score(self, label: str, found) -> None:
        coverage = None if found.coverage is None else 100 * found.coverage
        figures = slashed(found.rmse), slashed(found.bias, "+.1f"), slashed(coverage, ".0f")
        first = found.results[0]
        row(
            label,
            f"{len(found.results)} × {first.n_events}",
            first.method,
            *figures,
            "" if found.f_cor is None else f"{found.f_cor:.0%}",
            f"{found.f_valid:.0%}",
        )

    def spectra(self) -> None:
        heading("Other spectra", "Sample", "Fits", "Method", "RMSE", "Bias", "Coverage (%)", "f_cor", "Valid")
        for name in ("medium_reco", "wide_reco", "split_reco", "compressed_reco"):
            if (self.data / f"{name}.root").exists():
                self._score(name, self.ensemble(name, None, 25, "likelihood"))
        if seeds := sorted(self.data.glob("sps1a_inclusive_*.root")):
            found = mf.ensemble(mf.select(seeds), SPS1A, size=100, workers=self.workers)
            self._score(f"sps1a_inclusive, {len(seeds)} other seeds", found)

    def large_samples(self) -> None:
        heading("Whole files", "Sample", "Events", "Fit − truth", "Error of Y", "Bias of Y")
        for name in [
            path.stem
            for path in sorted(self.data.glob("*.root"))
            if path.stem.endswith(("_reco", "_inclusive"))
        ]:
            result = mf.fit(self.sample(name, "keep"))
            bias = np.subtract(result.masses, truth(name))
            row(
                name,
                result.n_events,
                slashed(bias, "+.1f"),
                f"{np.ptp(result.intervals.Y) / 2:.1f}",
                f"{bias[1] / truth(name)[1]:+.1%}",
            )

    def large_intervals(self) -> None:
        heading("Intervals of 200 events", "Fits", "Coverage (%)", "Largest miss, in errors")
        covered, pulls = [], []
        for path in sorted(self.data.glob("*_reco.root")):
            found = self.ensemble(path.stem, None, 200, "likelihood")
            low, high = np.moveaxis(np.array([result.intervals for result in found.results]), -1, 0)
            covered += list((low <= found.true_masses) & (found.true_masses <= high))
            pulls += list(2 * (found.masses - found.true_masses) / (high - low))
        row(len(covered), slashed(100 * np.mean(covered, axis=0), ".0f"), slashed(np.abs(pulls).max(axis=0)))

    def paper(self) -> None:
        heading("Table 1", "δp/p", "ξ²max", "Start", "f_ξ", "f_cor", "Z", "Y", "X", "N")
        for smearing, cut in ((0.0, 100), (0.05, 100), (0.1, 200)):
            for label, start in (("from the truth", {"start": SPS1A}), ("blind", {})):
                found = self.ensemble("sps1a_parton", smearing, 25, "xi2", **start)
                for limit in (np.inf, cut):
                    kept = replace(found, passed=np.array([result.cost <= limit for result in found.results]))
                    masses = (
                        f"{mean:.0f} ± {spread:.0f}" for mean, spread in zip(SPS1A + kept.bias, kept.spread)
                    )
                    row(
                        f"{smearing:.0%}",
                        f"{limit:g}".replace("inf", "∞"),
                        label,
                        f"{kept.f_xi:.0%}",
                        f"{kept.f_cor:.0%}",
                        *masses,
                    )

    def jet_mass(self) -> None:
        heading(
            "Jet mass", "Treatment", "Bias of ξ² from the truth", "Bias of blind ξ²", "Likelihood, 500 events"
        )
        for treatment in ("keep", "rescale_momentum", "rescale_energy"):
            fits = [
                self.ensemble("sps1a_parton", 0.0, 25, "xi2", treatment, **start)
                for start in ({"start": SPS1A}, {})
            ]
            whole = mf.fit(mf.smear(self.sample("sps1a_parton", treatment)[:500], 0.0))
            row(
                treatment,
                *(slashed(found.bias, "+.1f") for found in fits),
                slashed(np.subtract(whole.masses, SPS1A), "+.1f"),
            )

    def scaling(self) -> None:
        heading("Sample size", "Events", "Fits", "Spread", "Spread × √(N/25)")
        toy = mf.generate(SPS1A, 6000, seed=1, smearing=0.05, widths={"Z": 5})
        for size, fits in ((25, 80), (100, 40), (300, 20)):
            found = mf.ensemble(toy, SPS1A, size=size, n_samples=fits, workers=self.workers)
            row(size, fits, slashed(found.spread), slashed(found.spread * np.sqrt(size / 25)))

    def constraints(self) -> None:
        """Each pseudo-experiment gets its own measured endpoints, drawn around the true ones."""
        heading("Endpoint constraints", "Constraints", "RMSE, likelihood", "RMSE, ξ²")
        sample, true_edges = self.sample("sps1a_reco", "keep"), mf.endpoints(SPS1A)
        errors = {kind: 0.5 if kind == "mll" else 0.015 * value for kind, value in true_edges.items()}
        for label, kinds in (
            ("none", []),
            ("mll ± 0.5 GeV", ["mll"]),
            ("and the other four ± 1.5%", list(errors)),
        ):
            rng, masses = np.random.default_rng(0), []
            for start in range(0, 40 * 25, 25):
                edges = [
                    mf.Edge(kind, rng.normal(true_edges[kind], errors[kind]), errors[kind]) for kind in kinds
                ]
                masses.append(
                    [
                        mf.fit(sample[start : start + 25], m, constraints=edges).masses
                        for m in ("likelihood", "xi2")
                    ]
                )
            row(label, *map(slashed, np.sqrt(((np.array(masses) - SPS1A) ** 2).mean(axis=0))))

    def calibration(self) -> None:
        heading("Calibration", "Tried on", "Fits", "Bias", "Its error", "Coverage (%)", "RMSE")
        sample = self.sample("sps1a_reco", "keep")
        first, second = sample[: len(sample) // 2], sample[len(sample) // 2 :]
        calibration = mf.calibrate(first, SPS1A, size=25, workers=self.workers)
        for factor in (1.0, 1.1):
            columns = second._columns
            scaled = replace(
                columns,
                p4=factor * columns.p4,
                met=factor * columns.met,
                met_covariance=factor**2 * columns.met_covariance,
            )
            found = mf.ensemble(
                mf.Sample(scaled.solved(), second._recipe),
                factor * np.array(SPS1A),
                calibration=calibration,
                workers=self.workers,
            )
            fits = len(found.results)
            figures = (
                slashed(found.bias, "+.1f"),
                slashed(found.spread * np.sqrt(2 / fits)),
                slashed(100 * found.coverage, ".0f"),
            )
            row(f"the other half × {factor}", fits, *figures, slashed(found.rmse))

    def no_cascade(self) -> None:
        heading("No cascade", "Objects mixed from", "Fits", "Not valid", "Valid, with a warning", "Unflagged")
        for name in ("sps1a_reco", "heavy_reco"):
            sample, rng = self.sample(name, "keep"), np.random.default_rng(0)
            mixed = mf.Sample(mixed_events(sample._columns), sample._recipe)
            found = mf.ensemble(
                mixed[rng.permutation(len(mixed))], truth(name), n_samples=50, workers=self.workers
            )
            warned = np.array(
                [any("cascade" in warning for warning in result.warnings) for result in found.results]
            )
            valid = np.array([result.valid for result in found.results])
            row(name, len(valid), (~valid).sum(), (valid & warned).sum(), (valid & ~warned).sum())

    def search(self) -> None:
        heading(
            "Depth of the blind ξ² search",
            "Events at 5% smearing",
            "Samples",
            "Within 1% of the best start near the truth",
        )
        sources = {"sps1a_parton": (mf.smear(self.sample("sps1a_parton", "keep"), 0.05), SPS1A)}
        for name in ("heavy", "wide", "compressed"):
            sources[f"toys, {name}"] = (
                mf.generate(TRUTH[name], 1500, seed=2, smearing=0.05).sample(),
                TRUTH[name],
            )
        for label, (sample, masses) in sources.items():
            starts = [np.add(masses, shift * masses[3]) for shift in (-0.4, -0.2, -0.05, 0, 0.05, 0.2)]
            parts = [sample[start : start + 25] for start in range(0, len(sample), 25)]
            deep = [
                mf.fit(p, "xi2").cost <= 1.01 * min(mf.fit(p, "xi2", start=s).cost for s in starts)
                for p in parts
            ]
            row(label, len(parts), f"{np.mean(deep):.0%}")

    def edge(self) -> None:
        heading("Measured edge", "Sample", "True", "Measured", "Difference")
        for path in sorted(self.data.glob("*_reco.root")):
            true, measured = mf.endpoints(truth(path.stem))["mll"], mf.measure_edge(path)
            row(
                path.stem,
                f"{true:.2f}",
                f"{measured.value:.2f} ± {np.mean(measured.error):.2f}",
                f"{measured.value / true - 1:+.2%}",
            )

    def spliced(self) -> None:
        heading(
            "Two Pythia spectra spliced, 300 events",
            "Method",
            "Fit / truth − 1 (%), electron chain then muon chain",
        )
        sample = topologies.splice(self.data / "sps1a_parton.root", self.data / "medium_parton.root", 300)
        for method in ("likelihood", "chi2", "xi2"):
            masses = mf.fit(sample, method, identical=False).masses
            row(method, slashed(100 * (np.divide(masses, SPS1A + TRUTH["medium"]) - 1), "+.1f"))

    def exact_toys(self) -> None:
        topologies.exact(self.workers)

    def smeared_toys(self) -> None:
        topologies.smeared(self.workers)
        topologies.same_flavour(self.workers)


def main() -> None:
    sections = [name for name in vars(Study) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    arguments = parser.parse_args()
    study = Study(arguments.data, arguments.workers)
    for section in arguments.only:
        getattr(study, section)()


if __name__ == "__main__":
    main()
