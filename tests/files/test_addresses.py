"""Addresses are used whole, and shown without their secrets. Names stay text."""

import io
import re
import shutil
import threading
import traceback
from contextlib import redirect_stdout, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import matplotlib as mpl
import pytest
from helpers import assert_same_events
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.events.inputs import expand
from coffea_massfit.report.figures import save_figure
from coffea_massfit.settings.file import SettingsFile

QUERY = "?authz=zteos64:PRIVATE123"


@pytest.fixture
def store(tmp_path, ntuple):
    """The address of a folder on a local server that wants the token, and that folder."""
    (folder := tmp_path / "store" / "run").mkdir(parents=True)
    shutil.copy(ntuple, folder / "a.root")

    class Handler(BaseHTTPRequestHandler):
        def place(self):
            name, _, query = self.path.partition("?")
            return folder.parent / name.strip("/") if f"?{query}" == QUERY else None

        def do_HEAD(self):
            if (path := self.place()) is None or not path.exists():
                self.send_error(404 if path else 403)
                return b""
            links = (f'<a href="{own.name}{"/" * own.is_dir()}">x</a>' for own in path.glob("*"))
            content = "".join(links).encode() if path.is_dir() else path.read_bytes()
            span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
            body = content[int(span[1]) : int(span[2] or len(content)) + 1] if span else content
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            with suppress(ConnectionError):
                self.wfile.write(self.do_HEAD())

        def do_PUT(self):
            self.place().write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(201)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/run", folder
        server.shutdown()


@pytest.mark.parametrize(
    "name", ["/a.root", "/a.root:Events", "", "/", "/*.root", "/list.txt", "/set.json", "/plain"]
)
def test_files_lists_folders_and_patterns_get_the_token(store, selected, name):
    address, folder = store
    if name in ("/list.txt", "/set.json", "/plain"):
        (folder / "list.txt").write_text("../run/a.root\n")
        (folder / "set.json").write_text('{"events": ["a.root"]}')
        shutil.copy(folder / "a.root", folder / "plain")
    selected[:3].save(folder / "sample.parquet")
    assert_same_events(mf.select(address + name + QUERY), selected)


def test_a_tree_of_a_usual_name_may_follow_the_query():
    (found,) = expand("memory://a.root?token=1:Events")
    assert (found.path, found.tree) == ("memory://a.root?token=1", "Events")


def test_saving_uses_the_token_and_replaces_no_foreign_file(store, result):
    address, _ = store
    for start in (address, "memory://saved"):
        for _ in range(2):
            result.save(f"{start}/r.json{QUERY}")
        assert mf.Result.load(f"{start}/r.json{QUERY}").masses == result.masses
    with pytest.raises(mf.InputError, match="would replace"):
        result.save(f"{address}/a.root{QUERY}")


def test_no_output_holds_a_secret(store, tmp_path, capsys):
    address, folder = store
    address = address.replace("//", "//me:PRIVATE456@")
    (folder / "golden.json").write_text('{"1": [[1, 9]]}')
    (folder / "s.toml").write_text(
        '[run]\nfiles = ["a.root", "gone.root"]\nskip_bad_files = true\n'
        '[selection]\nlumi_mask = "golden.json"'
    )
    out = tmp_path / "out"
    assert (
        main(["run", "-s", f"{address}/s.toml{QUERY}", "-o", str(out), "--method", "xi2", "--no-report"]) == 0
    )
    assert main(["init", f"{address}/a.root{QUERY}", "-o", str(out / "s.toml")]) == 0
    said = "".join(capsys.readouterr())
    assert "gone.root: no such file" in said
    assert "PRIVATE" not in said
    assert not [path for path in out.iterdir() if b"PRIVATE" in path.read_bytes()]
    for read in (mf.select, mf.Sample.load):
        with pytest.raises(mf.InputError) as caught:
            read(f"{address}/gone.root{QUERY}")
        assert "PRIVATE" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", "[" * 100_000),
        ("a.json", "[" * 300 + "]" * 300),
        ("a.toml", "a = " + "[" * 100_000),
        ("a.toml", "a" + ".a" * 100_000 + " = 1"),
    ],
    ids=range(4),
)
def test_deep_nesting_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(mf.InputError, match="nested too deeply"):
        (SettingsFile.load if "toml" in name else mf.select)(tmp_path / name)


def test_deep_lists_and_folders_are_refused(tmp_path):
    for k in range(60):
        (tmp_path / f"{k}.txt").write_text(f"{k + 1}.txt")
    tmp_path.joinpath(*"a" * 60).mkdir(parents=True)
    for start in ("0.txt", "a"):
        with pytest.raises(mf.InputError, match="nested too deeply"):
            mf.select(tmp_path / start)


def test_a_name_steers_no_terminal(ntuple, tmp_path, capsys):
    name = "a\x1b[2Jb"
    (tmp_path / "s.json").write_text(f'{{"a\\u001b[2Jb": ["{ntuple}"]}}')
    assert main(["select", str(tmp_path / "s.json"), "-o", str(tmp_path / name)]) == 0
    assert main(["select", f"{name}.root", "-o", str(tmp_path / name)]) == 1
    said = "".join(capsys.readouterr())
    assert "\x1b" not in said
    assert said.count(r"a\x1b[2Jb") == 3


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_result_prints_in_any_terminal(smeared, encoding):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as terminal:
        print(mf.fit(smeared[:10], "chi2"), flush=True)
    assert terminal.buffer.getvalue().startswith(b"chi")


def test_the_users_matplotlib_settings_change_no_figure(result, tmp_path):
    def drawn():
        return save_figure(lambda ax: mf.plot.spectrum(result, ax=ax), tmp_path / "a.pdf")

    plain = drawn()
    with mpl.rc_context({"text.usetex": True, "savefig.bbox": "tight", "lines.linewidth": 9}):
        assert drawn() == plain
        assert Figure().text(0, 0, "").get_usetex()


@pytest.mark.parametrize("status", [403, 500, 503])
def test_a_servers_error_is_no_missing_file(result, status):
    uploads = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(status)

        do_HEAD = do_GET

        def do_PUT(self):
            uploads.append(self.path)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for use in (result.save, mf.Result.load, mf.select):
            with pytest.raises(mf.InputError, match=str(status)):
                use(
                    f"http://127.0.0.1:{server.server_port}/result.json".replace(
                        ".json", ".root" if use is mf.select else ".json"
                    )
                )
        server.shutdown()
    assert not uploads
