"""The command from end to end, the report, and the exports."""

import json
import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import SPS1A
from matplotlib.figure import Figure
from scipy import stats

import coffea_massfit as mf
from coffea_massfit.cli import main

NASTY = r"<script>x</script> [bold] $\frac 50% a_b & {{7*7}}"


@pytest.mark.slow
def test_run_writes_everything_and_keeps_text_as_text(tmp_path, capsys):
    mf.generate(SPS1A, 40, seed=1, smearing=mf.Detector()).write(tmp_path / "<b>&.root")
    (tmp_path / "s.toml").write_text(
        f"[report]\nnames = 'susy'\ntitle = '{NASTY}'\nlabels = {{ X = '{NASTY}' }}"
    )
    out = tmp_path / "out"
    assert (
        main(
            [
                "run",
                str(tmp_path / "<b>&.root"),
                "-o",
                str(out),
                "-s",
                str(tmp_path / "s.toml"),
                "--edge",
                "mll=77.0+-0.5",
            ]
        )
        == 0
    )
    printed, stored, page = (
        capsys.readouterr().out,
        json.loads((out / "result.json").read_text()),
        (out / "report.html").read_text(),
    )
    for expected in ("28 of 40", "squark", NASTY, "Calibrate before you quote", "ξ²", "Jet_btagDeepFlavB"):
        assert expected in printed
    assert "b veto" in (out / "plots" / "cutflow.json").read_text()
    assert list(stored["methods"]) == ["likelihood", "xi2"]
    assert abs(stored["masses"]["Y"] - SPS1A[1]) < 30
    assert list(stored["pulls"]) == ["mll = 77 ± 0.5"]
    assert mf.Result.load(out / "result.json").jet_scale_shift.Z > 0
    assert "<script>" not in page
    assert "<b>&" not in page
    assert "{{7*7}}" in page
    assert 'src="http' not in page
    plots = {path.stem for path in (out / "plots").glob("*.pdf")}
    assert plots == {path.stem for path in (out / "plots").glob("*.json")}
    assert {
        "cutflow",
        "mll",
        "profile_Z",
        "profile_N",
        "contour_N_X",
        "spectrum",
        "pulls",
        "phi",
    } <= plots
    assert page.count("data:image/png") == len(plots)
    assert r"\$\textbackslash{}frac 50\% a\_b \&" in (out / "result.tex").read_text()

    assert main(["fit", str(out), "-o", str(out), "--edge", "mll=77.0+-0.5", "--no-report"]) == 0
    assert json.loads((out / "result.json").read_text())["masses"] == stored["masses"]
    assert not (out / "report.html").exists()


@pytest.mark.parametrize(
    ("text", "flags", "message", "shows_cutflow"),
    [
        ("[selection]\njet_pt = 1e5", [], "none is left after the cut 'at least 2 jets'", True),
        ("[selection]\nmin_met = 900", [], "too few events|no events", True),
        ("", ["--edge", "mll=77"], "a measurement is written", False),
        ("", ["--edge", "mlll=77+-1"], "did you mean 'mll'", False),
        ("", ["--fix", "N=heavy"], "fixed", False),
        ("", ["--workers", "0"], "workers", False),
    ],
)
def test_a_run_that_cannot_work_gives_one_message(
    ntuple, tmp_path, capsys, text, flags, message, shows_cutflow
):
    (tmp_path / "s.toml").write_text(text)
    assert main(["run", str(ntuple), "-o", str(tmp_path), "-s", str(tmp_path / "s.toml"), *flags]) == 1
    printed = capsys.readouterr()
    (line,) = (line for line in printed.err.splitlines() if "error" in line)
    assert "Traceback" not in printed.err
    assert any(part in line for part in message.split("|"))
    assert ("all events" in printed.out) == shows_cutflow


@pytest.mark.slow
def test_ensemble_and_calibrate_commands(ntuple, tmp_path):
    masses = ["--masses", ",".join(map(str, SPS1A))]
    assert main(["ensemble", *masses, "--samples", "3", "--method", "xi2", "-o", str(tmp_path)]) == 0
    stored = json.loads((tmp_path / "ensemble.json").read_text())["xi2"]
    assert max(stored["rmse"]) < 0.01
    assert (stored["f_cor"], stored["f_xi"]) == (1, 1)
    assert len(list(tmp_path.glob("xi2_*.pdf"))) == 6
    assert (
        main(
            [
                "calibrate",
                str(ntuple),
                *masses,
                "--samples",
                "10",
                "--size",
                "10",
                "-o",
                str(tmp_path / "c.json"),
            ]
        )
        == 0
    )
    assert mf.Calibration.load(tmp_path / "c.json").size == 10


def test_an_ensemble_scores_combinations_from_the_files_truth_and_applies_the_cut(tmp_path):
    mf.generate(SPS1A, 100, seed=1).write(tmp_path / "toy.root")
    sample = mf.select(tmp_path / "toy.root", mf.Selection.uncut())
    plain = mf.ensemble(sample, SPS1A, method="xi2", smearing=0.05, start=SPS1A)
    cut = mf.ensemble(
        sample,
        SPS1A,
        method="xi2",
        smearing=0.05,
        start=SPS1A,
        xi2_max=np.median([r.cost for r in plain.results]),
    )
    assert (plain.f_xi, cut.f_xi) == (1, 0.5)
    assert 0.3 < plain.f_cor < 0.9


def test_reconstructed_events(tmp_path):
    toy = mf.generate(SPS1A, 600, seed=1)
    result = mf.fit(toy.sample(), "xi2", fixed=dict(zip("ZYXN", SPS1A)))
    events = mf.reconstruct(result)
    for name, mass in zip("ZYXN", SPS1A):
        np.testing.assert_allclose(events.chain2[name].mass, mass, rtol=1e-5)
    np.testing.assert_allclose(events.chain1.N.pz, toy.invisible[:, 0, 2], atol=1e-2)
    assert set(events.chain1.near.flavour) == {11}
    mll = (events.chain1.near + events.chain1.far).mass
    np.testing.assert_allclose(
        (1 - events.chain1.cos_theta_X) / 2, (mll / mf.endpoints(SPS1A)["mll"]) ** 2, atol=1e-5
    )
    for name, start, width in (("cos_theta_Y", -1, 2), ("cos_theta_X", -1, 2), ("phi", 0, np.pi)):
        assert stats.kstest(np.asarray(events.chain1[name]), stats.uniform(start, width).cdf).pvalue > 0.001

    mf.export_events(result, tmp_path / "events.parquet")
    mf.export_events(result, tmp_path / "events.root")
    assert ak.from_parquet(tmp_path / "events.parquet").tolist() == events.tolist()
    with uproot.open(tmp_path / "events.root") as file:
        assert file["Events"]["chain1_N_px"].array().tolist() == events.chain1.N.px.tolist()


def test_plots_draw_on_the_given_axes(result):
    ax = Figure().subplots()
    assert mf.plot.distribution(result, "mll", ax=ax) is ax
    assert ax.collections[0].get_segments()[0][0, 0] == pytest.approx(result.derived["mll"].value)


def test_a_prediction_on_its_own_figure_shows_its_labels(result):
    figure = mf.plot.prediction(result, "mll").figure
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert min(drawn.min) >= 0
    assert (drawn.max <= figure.get_size_inches()).all()


def test_displays(result, selected):
    assert f"{result.masses.Z:.0f}"[:2] in repr(result)
    assert "<table>" in result._repr_html_()
    assert "b veto" in selected._repr_html_()
    assert r"$\tilde{\chi}^0_1$ & $" in mf.to_latex(result, names="SUSY")


@pytest.mark.slow
def test_help_and_fit_import_only_what_they_need(selected, tmp_path):
    selected[:10].save(tmp_path / "sample.parquet")
    script = f"""
import sys
from coffea_massfit.cli import main, build_parser
build_parser().format_help()
assert not {{"numpy", "pydantic"}} & set(sys.modules)
assert main(["fit", {str(tmp_path)!r}, "-o", {str(tmp_path)!r}, "--no-report", "--method", "xi2"]) == 0
assert "coffea" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_latex_holds_any_label_and_marks_fixed_masses(smeared):
    result = mf.fit(smeared[:10], fixed={"N": 96}, checks=False)
    text = mf.to_latex(result, names={"X": "[χ̃₂⁰] ^~#", "Y": "*名\n"})
    assert text.isascii()
    assert "fixed" in text
    assert not any(line.lstrip().startswith(("[", "*")) for line in text.splitlines())


SETTINGS = """
[run]
files = ["data.root"]
[selection]
min_met = 50
[fit]
methods = ["likelihood"]
uncertainties = { jet_scale = 0.02 }
calibration_fits = 10
[[backgrounds]]
name = "<other>"
files = ["other.root"]
cross_section = 0.002
luminosity = 10
[[simulation]]
files = ["simulation.root"]
masses = [540, 176.8, 143, 96.1]
"""


@pytest.mark.slow
def test_one_settings_file_holds_backgrounds_and_simulation(tmp_path, capsys):
    for seed, (name, size) in enumerate({"data": 45, "simulation": 250, "other": 200}.items()):
        masses = (900, 420, 300, 60) if name == "other" else SPS1A
        mf.generate(masses, size, seed=seed, smearing=mf.Detector()).write(tmp_path / f"{name}.root")
    (tmp_path / "s.toml").write_text(SETTINGS)
    assert main(["run", "-s", str(tmp_path / "s.toml"), "-o", str(tmp_path / "out"), "--no-report"]) == 0
    result = mf.Result.load(tmp_path / "out" / "result.json")
    kept = len(mf.select(tmp_path / "other.root", mf.Selection(min_met=50))) / 200
    assert result.provenance["options"]["backgrounds"][0]["expected"] == pytest.approx(20 * kept)
    assert (result.calibrated, list(result.breakdown)) == (True, ["statistical", "jet_scale", "calibration"])
    assert "Quote the likelihood" in capsys.readouterr().out


@pytest.mark.slow
def test_the_page_of_a_wrong_decay_opens_with_a_refusal(tmp_path):
    sample = mf.generate((800, 250, 170), 40, hypothesis="three_body", smearing=0.03).sample()
    ranking = mf.compare(sample, ["cascade", "three_body"])
    page = mf.write_report(mf.fit(sample), tmp_path, ranking=ranking).read_text()
    assert '"verdict bad">Do not quote these masses' in page
    assert "<td>three-body decay</td><td>0.0</td>" in page
