import pytest

import coffea_massfit as mf
from coffea_massfit.settings.file import SettingsFile

CLEAN = """[selection]
jet_pt = 40.0
jet_mass = "rescale_energy"
era = "2022EE"
[fit]
constraints = { mll = "77+-0.5" }
"""
SLOPPY = """

[Selection]

Jet_PT = 40
JET-MASS = "Rescale Energy"
era = "2022ee"
[FIT]
Constraints = { mll = "77+-0.5" }"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_settings_as_people_save_them(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(CLEAN)
    (tmp_path / "sloppy.toml").write_bytes(SLOPPY.replace("\n", "\r\n").encode(encoding))
    clean, sloppy = (SettingsFile.load(tmp_path / name) for name in ("clean.toml", "sloppy.toml"))
    assert sloppy.model_dump_json() == clean.model_dump_json()
    assert clean.selection.btag_threshold == 0.3196


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[selection]\njet_tp = 3", "unknown setting 'jet_tp'; did you mean 'jet_pt'"),
        ("[selecton]", "did you mean 'selection'"),
        ("jet_pt = 3", r"jet_pt.*\[selection\]"),
        ("[selection]\njet_pt = -3", "selection.jet_pt"),
        ("[selection]\njet_pt = nan", "selection.jet_pt"),
        ("[selection]\njet_pt = true", "cannot be true"),
        ("[selection]\nmax_jets = 1", "max_jets"),
        ("[selection]\njet_pt = 1\nJET_PT = 2", "given twice"),
        ('[selection]\nera = "2018"\nbtag_threshold = 0.5', "either the era or"),
        ('[selection]\nera = "1999"', "unknown era"),
        ("[detector]\nuniform = -1", "detector"),
        ('[ntuple.jet]\npt = "a"', "needs pt, eta and phi"),
        ("[selection", "not valid TOML"),
    ],
)
def test_impossible_settings_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(mf.SettingsError, match=rf"s\.toml.*{message}"):
        SettingsFile.load(tmp_path / "s.toml")


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "s.toml").write_bytes('[report]\ntitle = "Mélanie"'.encode("cp1252"))
    with pytest.raises(mf.InputError, match="line 2 is not UTF-8"):
        SettingsFile.load(tmp_path / "s.toml")
