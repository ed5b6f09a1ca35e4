"""Flags and keys that no other test uses, each with its effect; and that the options of a fit agree."""

import inspect
import json
from dataclasses import fields

import awkward as ak
import numpy as np
import pytest
from helpers import SPS1A, flat_branches, write_tree

import coffea_massfit as mf
from coffea_massfit.analysis.arguments import fit_arguments
from coffea_massfit.cli import main
from coffea_massfit.cli.commands import load_settings
from coffea_massfit.cli.parser import as_meant, build_parser
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.setup.categories import CATEGORY_OPTIONS
from coffea_massfit.setup.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::coffea_massfit.MassFitWarning")


def parsed(*words):
    return build_parser().parse_args(as_meant(words))


def test_the_options_of_a_fit_are_the_same_everywhere():
    arguments = {name: given.default for name, given in inspect.signature(mf.fit).parameters.items()}
    defaults = {field.name: field.default for field in fields(Options)}
    assert arguments.keys() == {*defaults, *CATEGORY_OPTIONS, "sample", "progress"}
    assert defaults == {name: arguments[name] for name in defaults}
    in_settings = {*type(SettingsFile().fit).model_fields, "method", "backgrounds", "detector", "threads"}
    assert in_settings >= {*defaults, *CATEGORY_OPTIONS}


@pytest.mark.parametrize(
    ("words", "table", "key", "value"),
    [
        (["--measure-spin"], "fit", "measure_spin", True),
        (["--spin", "top"], "fit", "spin", "top"),
        (["--calibration", "c.json"], "fit", "calibration", "c.json"),
        (["--compare"], "fit", "compare", True),
        (["--cap", "3"], "fit", "cap", 3),
        (["--xi2-max", "9"], "fit", "xi2_max", 9),
        (["--measure-edge"], "fit", "measure_edge", True),
        (["--constraint", "mll=77+-1"], "fit", "constraints", {"mll": "77+-1"}),
        (["--ignore-weights"], "fit", "use_weights", False),
        (["--mass-point", "T6_540"], "run", "model", "T6_540"),
        (["--skip-bad-files"], "run", "skip_bad_files", True),
    ],
)
def test_a_flag_sets_its_key(words, table, key, value):
    assert getattr(getattr(load_settings(parsed("run", *words)), table), key) == value


def test_the_flags_that_are_no_settings(capsys):
    found = parsed("run", "--config", "a.toml", "--blind", "--seed", "3", "--quiet")
    assert (found.settings, found.expected, found.seed, found.quiet) == ("a.toml", True, 3, True)
    assert parsed("init", "a.root", "--tree", "mini").tree == "mini"
    with pytest.raises(SystemExit):
        parsed("--version")
    assert mf.__version__ in capsys.readouterr().out


def test_a_study_takes_one_categorys_settings_and_smears_toys(tmp_path):
    (file := tmp_path / "a.toml").write_text(
        '[[categories]]\nname = "hard"\nfiles = ["a.root"]\nselection = { jet_pt = 70 }\n'
    )
    words = ["ensemble", "--true-masses", "540,177,143,96", "--output", str(tmp_path / "out")]
    assert load_settings(parsed(*words, "--settings", str(file), "--category", "hard")).selection.jet_pt == 70
    assert main([*words, "--smearing", "0.02", "--fits", "2", "--method", "xi2"]) == 0
    assert json.loads((tmp_path / "out" / "ensemble.json").read_bytes())


def test_correlated_edges_can_follow_the_scales(tmp_path):
    (file := tmp_path / "a.toml").write_text(
        "[fit]\nedges_follow_scales = true\n"
        "correlated_edges = { values = { mll = 77, mjll = 430 }, covariance = [[1, 0.5], [0.5, 9]] }\n"
    )
    (edges,) = fit_arguments(SettingsFile.load(file).fit, mf.Topology())["likelihood"]["constraints"]
    assert [(edge.kind, edge.follows_scales) for edge in edges.edges] == [("mll", True), ("mjll", True)]


@pytest.mark.parametrize(
    "cut",
    [
        {"electron_eta": 0.8},
        {"muon_pt": 30},
        {"cleaning": 1.5},
        {"photon_pt": 300},
        {"photon_eta": 0.5},
        {"photon_id": 9},
    ],
)
def test_a_tighter_cut_keeps_fewer_events(cut, tmp_path):
    topology = mf.Topology(
        visible=[("photon" if "photon" in next(iter(cut)) else "jet", "lepton", "lepton")] * 2
    )
    mf.generate(SPS1A, 100, topology=topology).write(file := tmp_path / "toy.root")
    assert len(mf.select(file, mf.Selection(**cut), topology=topology)) < len(
        mf.select(file, topology=topology)
    )


def test_the_working_point_and_the_z_bosons_window(tmp_path):
    assert mf.Selection(era="2018", working_point="tight").btag_threshold == 0.71
    topology = mf.Topology(visible=[("jet", "zboson", "photon")] * 2)
    flat = flat_branches(mf.generate(SPS1A, 200))
    flat |= {
        f"Photon_{name}": flat[f"Jet_{name}"] * (-1 if name == "eta" else 1) for name in ("pt", "eta", "phi")
    }
    file = write_tree(tmp_path / "toy.root", flat | {"Photon_cutBased": ak.ones_like(flat["Jet_pt"])})
    narrow, wide = (
        len(mf.select(file, mf.Selection(z_window=window), topology=topology)) for window in (20, 60)
    )
    assert narrow < wide


def test_every_role_of_a_branch_map(tmp_path):
    toy = mf.generate(SPS1A, 60, smearing=mf.Detector())
    flat = flat_branches(toy)
    both = {
        name: ak.concatenate([flat[f"Electron_{name}"], flat[f"Muon_{name}"]], axis=1)
        for name in ("pt", "eta", "phi", "charge")
    }
    code = ak.concatenate([11 + 0 * flat["Electron_charge"], 13 + 0 * flat["Muon_charge"]], axis=1)
    is_dirty = ak.broadcast_arrays(np.arange(60) < 10, code)[0]
    is_tagged = ak.broadcast_arrays(np.arange(60) >= 50, flat["Jet_pt"])[0]
    branches = {name: values for name, values in flat.items() if name.startswith(("Jet_", "MET_p"))}
    branches |= {f"l_{name}": values for name, values in both.items()}
    branches |= {"code": code, "cone": 1.0 * is_dirty, "error": 0.07 * both["pt"], "bits": 1 + 4 * is_tagged}
    branches |= {
        "energy": 0.05 * both["pt"] * np.cosh(both["eta"]),
        "big": np.full(60, 9e4),
        "zero": np.zeros(60),
    }
    lepton = {name: f"l_{name}" for name in both} | {"pdg_id": "code"}
    ntuple = mf.Ntuple(
        electron=lepton | {"energy_error": "energy", "iso": "cone"},
        muon=lepton | {"pt_error": "error"},
        jet={name: f"Jet_{name}" for name in ("pt", "eta", "phi")} | {"btag": "bits"},
        met={"pt": "MET_pt", "phi": "MET_phi", "cov_xx": "big", "cov_xy": "zero", "cov_yy": "big"},
        btag_bit=2,
    )
    cuts = mf.Selection.uncut(electron_iso=0.5, btag="bits")
    sample = mf.select(write_tree(tmp_path / "flat.root", branches), cuts, ntuple=ntuple)
    assert list(sample.column("entry")) == list(range(10, 50))
    for flavour, error in ((11, 0.05), (13, 0.07)):
        np.testing.assert_allclose(
            sample.column("resolution")[sample.column("flavour") == flavour], error, rtol=1e-3
        )
    assert sample.column("met_covariance")[:, 0].min() >= 9e4


@pytest.mark.parametrize(
    "worse",
    [
        {"jet_noise": 9},
        {"jet_stochastic": 2},
        {"jet_constant": 0.1},
        {"muon_slope": 1e-3},
        {"met_scale": 0.1},
    ],
)
def test_a_worse_detector_has_larger_errors(worse):
    usual, changed = (mf.generate(SPS1A, 50, smearing=mf.Detector(**given)).sample() for given in ({}, worse))
    assert changed.column("met_covariance")[:, 0].mean() > usual.column("met_covariance")[:, 0].mean()


def test_the_responses_of_b_jets_and_the_files_errors(ntuple):
    top = mf.Topology.preset("top")
    half = mf.JetResponse(means=(-0.7,) * 3, widths=(0.0,) * 3, eta_slope=0.01)

    def made(**changes):
        detector = mf.Detector(bjet_response=half.replace(**changes))
        return mf.generate((600, 350, 150), 200, topology=top, smearing=detector)

    lost, unseen, true = made(), made(invisible_loss=1), made(means=(0,) * 3).objects
    np.testing.assert_allclose(
        unseen.met - lost.met, 0.5 * (true[0].p4 + true[2].p4)[:, :2], rtol=0.5, atol=60
    )
    assert np.median(lost.objects[0].p4[:, 3] / true[0].p4[:, 3]) == pytest.approx(0.5, abs=0.02)
    usual, scaled = (
        mf.select(ntuple, detector=mf.Detector(file_error_scales=(1, factor, 1))) for factor in (1, 2)
    )
    is_muon = usual.column("flavour") == 13
    np.testing.assert_allclose(scaled.column("resolution")[is_muon], 2 * usual.column("resolution")[is_muon])


@pytest.mark.parametrize("key", ['along = "Q"', 'plane = ["Z", "Q"]', "at = { Q = 100 }"])
def test_the_axes_of_a_limits_plots_are_checked_before_any_work(key, tmp_path, capsys):
    (file := tmp_path / "a.toml").write_text(f"[limit]\n{key}\n")
    assert main(["limit", "--settings", str(file), "--output", str(tmp_path / "out")]) != 0
    assert "'Q'" in capsys.readouterr().err
