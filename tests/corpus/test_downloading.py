"""`afbench download`, against a server on loopback. The built-in sources are only ever listed."""

import errno
import hashlib
import io
import json
import random
import re
import shlex
import shutil
import stat
import sys
import tarfile
import threading
import tomllib
import zipfile
from fnmatch import fnmatch
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

import afbench
from afbench.common import archives
from afbench.common.locks import locked
from afbench.corpus.downloading import transfer
from afbench.corpus.downloading.download import download
from afbench.corpus.downloading.sources import BUILT_IN_SOURCES, load_sources
from tests.helpers import ROOT, afbench_process, contents, ffmpeg, hiss, rows, write

PIECE = 1 << 16  # what the client reads at once; a connection that breaks loses the piece in flight
FILES = {"set/noise/a.wav": random.Random(0).randbytes(10 * PIECE), "set/README": b"hello"}
RECEIPT = ".afbench-download.json"


class Handler(BaseHTTPRequestHandler):
    """Each request takes the next of the server's `mishaps`, or else its `habit`."""

    def do_GET(self):
        server, asked = self.server, self.headers.get("Range")
        how = server.mishaps.pop(0) if server.mishaps else server.habit
        first = int(re.fullmatch(r"bytes=(\d+)-", asked)[1]) if asked else 0
        server.asked_from.append(first)
        how.get("meanwhile", lambda: None)()
        data = server.files.get(self.path)
        first = how.get("start", first)
        status = how.get("status", 404 if data is None else 416 if first >= len(data) else 206 if first else 200)
        body = how.get("body", data[first:] if status < 300 else b"")
        self.send_response_only(status)
        if status == 206:
            self.send_header("Content-Range", f"bytes {first}-{len(data) - 1}/{len(data)}")
        if how.get("tells_length", True):
            self.send_header("Content-Length", len(body))
        for header in how.get("headers", {}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body[: how.get("cut")])
        self.wfile.flush()
        if how.get("stalls"):
            self.rfile.read()  # until the client hangs up

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(transfer, "_PAUSES", (0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.mishaps, server.habit, server.asked_from = {}, [], {}, []
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.002,), daemon=True).start()
        yield server
        server.shutdown()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()


def tarred(files, first=()):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz", compresslevel=1) as archive:
        for entry in first:
            archive.addfile(entry)
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(inner)}" for key, inner in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def source(server, *packed, name="street", algorithm="md5", **keys):
    """Serves the archives, and gives their entry for a sources file."""
    listed = []
    for data in packed or [zipped(FILES)]:
        server.files[path := f"/{len(server.files)}.archive"] = data
        checksum = f"{algorithm}:{hashlib.new(algorithm, data).hexdigest()}"
        listed.append({"url": f"http://127.0.0.1:{server.server_port}{path}", "checksum": checksum, "size": len(data)})
    facts = {"title": "A street", "licence": "CC0", "unpacked_size": 2_000_000, "provides": {"noise_dir": "set/noise"}}
    return {"name": name, "archives": listed, **facts, **keys}


def offer(*sources):
    Path("sources.toml").write_text(f"sources = {as_toml(list(sources))}")


def fetch(*names):
    return download(names or "street", "out", sources="sources.toml")


def unpacked(name="street"):
    return {path: data for path, data in contents(f"out/{name}").items() if path != RECEIPT}


def refused(message):
    with pytest.raises(afbench.AfbenchError, match=message):
        fetch()
    assert not Path("out/street").exists()


@pytest.mark.parametrize(("pack", "algorithm"), [(zipped, "md5"), (zipped, "sha1"), (tarred, "sha256")])
def test_a_set_arrives_whole_and_only_once(server, pack, algorithm):
    offer(source(server, pack(FILES), algorithm=algorithm))
    street = fetch()["street"]
    assert unpacked() == FILES and [path.name for path in Path("out").iterdir()] == ["street"]
    assert street.is_present and street.paths == {"noise_dir": Path("out/street/set/noise")}
    assert fetch()["street"] == street and server.asked_from == [0]


def test_bzip2_and_zip64_as_in_fma(server, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(zipfile, "ZIP64_LIMIT", 100)
        data = zipped(FILES, zipfile.ZIP_BZIP2)
    assert b"PK\x06\x06" in data and b"BZh" in data
    offer(source(server, data))
    fetch()
    assert unpacked() == FILES


def test_several_archives_fill_one_folder_with_the_wanted_files(server):
    first = zipped({"set\\noise\\a.wav": b"a", "set/noise/a.mat": b"no", "set/README": b"hello"})
    second = tarred({"./set/noise/b.wav": b"b", "./set/other/c.wav": b"no", "./set/README": b"hello"})
    offer(source(server, first, second, only=["set/noise/*.wav", "*README"]))
    fetch()
    assert unpacked() == {"set/noise/a.wav": b"a", "set/noise/b.wav": b"b", "set/README": b"hello"}


def test_a_wrong_checksum_unpacks_nothing_and_the_next_run_starts_afresh(server):
    offer(source(server))
    server.mishaps = [{"body": zipped(FILES | {"set/README": b"jello"})}]
    refused("came with the checksum md5:.*deleted")
    assert contents("out") == {}
    fetch()
    assert unpacked() == FILES and server.asked_from == [0, 0]


@pytest.mark.parametrize("tells_length", [True, False])
def test_a_connection_that_keeps_breaking_is_resumed_for_as_long_as_bytes_come(server, tells_length):
    offer(source(server))
    server.habit = {"cut": 2 * PIECE, "tells_length": tells_length}
    fetch()
    assert unpacked() == FILES and server.asked_from == [step * 2 * PIECE for step in range(6)]


def test_a_silent_server_is_asked_again(server, monkeypatch):
    monkeypatch.setattr(transfer, "_TIMEOUT", 0.3)
    offer(source(server))
    server.mishaps = [{"cut": PIECE, "stalls": True}]
    fetch()
    assert unpacked() == FILES and server.asked_from[:2] == [0, PIECE]


def test_a_short_message_in_place_of_the_rest_costs_nothing(server):
    offer(source(server))
    server.mishaps = [{"cut": 3 * PIECE}, {"status": 200, "body": b'{"error": "try later"}'}]
    fetch()
    assert unpacked() == FILES and server.asked_from == [0, 3 * PIECE, 3 * PIECE]


def test_the_next_run_resumes_even_from_a_mirror(server):
    offer(source(server))
    server.mishaps, server.habit = [{"cut": 3 * PIECE}], {"status": 503}
    refused("answered 503.*resumes from the 196,608 bytes")
    server.habit, server.asked_from = {}, []
    offer(source(server, server.files["/0.archive"]))
    fetch()
    assert unpacked() == FILES and server.asked_from == [3 * PIECE]


@pytest.mark.parametrize("start", [0, 1000, 5 * PIECE], ids=["the whole file", "an earlier part", "a later part"])
def test_a_server_that_answers_a_range_with(server, start, caplog):
    offer(source(server))
    server.mishaps = [{"cut": 3 * PIECE}, {"start": start}]
    fetch()
    assert unpacked() == FILES and ("cannot resume" in caplog.text) == (start == 0)


def test_a_server_that_never_gets_further_is_given_up(server):
    offer(source(server))
    server.habit = {"start": 0, "cut": 3 * PIECE}
    refused("the connection broke")
    assert len(server.asked_from) == 3


def test_a_run_that_died_after_the_last_byte(server):
    offer(entry := source(server))
    (workshop := Path("out/.street.afbench-download")).joinpath("unpacked.afbench-part").mkdir(parents=True)
    (workshop / "unpacked.afbench-part/half.wav").touch()
    (workshop / f"{entry['archives'][0]['checksum'].replace(':', '-')}.part").write_bytes(server.files["/0.archive"])
    fetch()
    assert unpacked() == FILES and server.asked_from == [len(server.files["/0.archive"])]


def test_a_redirect_keeps_the_range_and_a_label_does_not_unzip(server):
    offer(source(server, tarred(FILES)))
    moved = {"status": 302, "headers": {"Location": "/0.archive", "Content-Type": "text/html"}}
    server.mishaps, server.habit = [{"cut": PIECE}, moved], {"headers": {"Content-Encoding": "gzip"}}
    fetch()
    assert unpacked() == FILES and server.asked_from == [0, PIECE, PIECE]


def test_a_login_page_does_not_spoil_what_has_arrived(server):
    offer(source(server))
    server.mishaps = [{"cut": PIECE}, {"status": 200, "body": b"<html>", "headers": {"Content-Type": "text/html"}}]
    refused("gave a web page")
    fetch()
    assert unpacked() == FILES and server.asked_from == [0, PIECE, PIECE]


@pytest.mark.parametrize(("status", "tries"), [(404, 1), (403, 1), (429, 3), (500, 3)])
def test_only_a_passing_refusal_is_tried_again(server, status, tries):
    offer(source(server))
    server.habit = {"status": status}
    refused(f"0.archive: the server answered {status}")
    assert len(server.asked_from) == tries


@pytest.fixture
def waits(monkeypatch):
    """Records the client's pauses, in place of making them."""
    pauses = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=pauses.append, time=lambda: 0))
    return pauses


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, {"Retry-After": "120"}, 120),
        (503, {"Retry-After": "7"}, 7),
        (403, {"Retry-After": "60"}, 60),
        (429, {"Retry-After": "Wed, 01 Jan 2031 00:01:30 GMT", "Date": "Wed, 01 Jan 2031 00:00:00 GMT"}, 90),
        (429, {"Retry-After": "Thu, 01 Jan 1970 00:00:45 GMT"}, 45),
        (429, {"Retry-After": "Wed, 01 Jan 2031 00:00:00 GMT", "Date": "Wed, 01 Jan 2031 00:01:30 GMT"}, 0),
        (429, {"Retry-After": "soon"}, 0),
        (429, {"Retry-After": "-5"}, 0),
    ],
)
def test_the_client_waits_as_long_as_the_host_asks(server, waits, status, headers, seconds):
    offer(source(server))
    server.mishaps = [{"status": status, "headers": headers}]
    fetch()
    assert unpacked() == FILES and waits == [seconds]


@pytest.mark.parametrize(("seconds", "expected"), [(86400, []), (400, [400])])
def test_the_wait_is_limited_to_ten_minutes_in_all(server, waits, seconds, expected):
    offer(source(server))
    server.habit = {"status": 429, "headers": {"Retry-After": seconds}}
    refused(f"asked for a wait of {seconds:,} s, but .* at most 600 s.*limiting requests")
    assert waits == expected


@pytest.mark.parametrize(
    ("status", "advice"),
    [(403, "The host refused"), (401, "The host refused"), (429, "limiting"), (503, "is busy"), (404, "has moved")],
)
def test_the_advice_fits_the_status(server, status, advice):
    offer(source(server))
    server.habit = {"status": status}
    refused(f"answered {status} .*{advice}")


def test_files_put_beside_the_archives_are_kept(server, caplog):
    offer(source(server))
    planted = {"notes.txt": b"mine", "unpacked/a.wav": b"mine too"}
    (workshop := Path("out/.street.afbench-download")).joinpath("unpacked").mkdir(parents=True)
    for name, data in planted.items():
        (workshop / name).write_bytes(data)
    fetch()
    assert unpacked() == FILES and contents(workshop) == planted and "holds notes.txt, unpacked" in caplog.text


def test_a_file_under_an_archives_name_is_not_deleted(server):
    offer(entry := source(server))
    planted = Path("out/.street.afbench-download", entry["archives"][0]["checksum"].replace(":", "-"))
    planted.parent.mkdir(parents=True)
    planted.write_text("mine")
    refused("does not have the checksum")
    assert planted.read_text() == "mine"


def test_a_set_from_before_an_exclusion_is_kept_with_a_warning(server, caplog):
    offer(entry := source(server))
    fetch()
    offer(entry | {"exclude": ["*README"]})
    assert fetch()["street"].is_present and unpacked() == FILES and "leaves out (set/README)" in caplog.text
    shutil.rmtree("out")
    fetch()
    assert list(unpacked()) == ["set/noise/a.wav"]


def test_a_server_that_is_down(server):
    offer(source(server))
    server.shutdown()
    server.server_close()
    refused(r"the connection failed \(Connection refused\)\. Check the network")


def test_an_endless_answer_is_stopped(server):
    offer(source(server))
    server.habit = {"body": bytes(3_000_000), "tells_length": False}
    refused("far longer than its listed")
    assert not any(contents("out").values())


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("name", ["../../../escaped", "{here}/escaped", "set\\..\\..\\escaped", "C:escaped"])
def test_no_path_leaves_the_folder(server, pack, name):
    offer(source(server, pack(FILES | {name.format(here=Path.cwd()): b"x"})))
    refused("leads out of its folder")
    assert not list(Path().rglob("*escaped")) and not list(Path().rglob("a.wav"))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_absurd_growth_is_refused(server, pack, monkeypatch):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED_BYTES", 1_000_000)
    offer(source(server, pack({f"set/noise/{number}.wav": bytes(600_000) for number in range(4)})))
    refused("implausible for its size")


@pytest.mark.parametrize("kind", ["zip", tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE])
def test_links_are_left_out_and_lead_nowhere(server, kind, caplog):
    (mine := Path("mine").absolute()).mkdir()
    files = FILES | {"set/link/through": b"x"}
    if kind == "zip":
        link = zipfile.ZipInfo("set/link")
        link.external_attr = (stat.S_IFLNK | 0o777) << 16
        offer(source(server, zipped({link: str(mine)} | files)))
    else:
        link = tarfile.TarInfo("set/link")
        link.type, link.linkname = kind, str(mine)
        offer(source(server, tarred(files, [link])))
    fetch()
    assert unpacked() == files and not any(mine.iterdir()) and "not unpacked: 'set/link'" in caplog.text


@pytest.mark.parametrize("data", [b"plain words", zipped(FILES)[:-30], tarred(FILES)[:-9000]], ids=len)
def test_what_is_no_archive(server, data):
    offer(source(server, data))
    refused("Cannot unpack .*zip or a tar.gz")


def test_a_wrong_inner_folder_costs_no_second_download(server):
    offer(entry := source(server, provides={"noise_dir": "set/noises"}))
    refused("gave no set/noises when unpacked; correct 'provides'")
    offer(entry | {"provides": {"noise_dir": "set/noise"}})
    fetch()
    assert unpacked() == FILES and server.asked_from == [0]


def test_the_users_files_are_never_touched(server):
    offer(source(server, name="park"), source(server))
    Path("out/street").mkdir(parents=True)
    Path("out/street/mine").write_text("mine")
    with pytest.raises(afbench.AfbenchError, match="street exists and was not made by"):
        fetch("park", "street")
    assert contents("out") == {"street/mine": b"mine"} and server.asked_from == []
    Path("out/street/mine").rename("out/mine")
    fetch()
    assert unpacked() == FILES and Path("out/mine").read_text() == "mine"
    with pytest.raises(afbench.AfbenchError, match="mine is not a folder"):
        download("street", "out/mine/deeper", sources="sources.toml")


def test_nor_are_files_that_appear_meanwhile(server):
    offer(source(server))
    server.habit = {"meanwhile": lambda: Path("out/street").write_text("mine")}
    with pytest.raises(afbench.AfbenchError, match="was not made by"):
        fetch()
    assert Path("out/street").read_text() == "mine"


def test_a_changed_or_damaged_set_is_not_taken_for_whole(server):
    offer(entry := source(server))
    fetch()
    offer(entry | {"only": ["*.wav"]})
    with pytest.raises(afbench.AfbenchError, match="another version or selection"):
        fetch()
    offer(entry)
    shutil.rmtree("out/street/set/noise")
    with pytest.raises(afbench.AfbenchError, match="is missing set/noise"):
        fetch()


def test_two_runs_do_not_write_one_set(server):
    offer(source(server))
    Path("out").mkdir()
    with locked(Path("out/.street.afbench-lock"), "the set"):
        refused("Another run is writing")


def test_free_disk_is_checked_first_and_counts_what_has_arrived(server, monkeypatch):
    disk = SimpleNamespace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: disk)
    offer(source(server, name="park"), source(server))
    size = len(server.files["/0.archive"])
    disk.free = 2 * 2_000_000 + size - 1  # both sets, and one archive at a time
    with pytest.raises(afbench.AfbenchError, match=r"out has 4\.7 MB free, but"):
        fetch("street", "park")
    assert server.asked_from == []
    server.mishaps = [{"cut": 5 * PIECE}, {"status": 404}]
    refused("404")
    disk.free = 2 * 2_000_000 + size - 5 * PIECE
    fetch("street", "park")
    assert unpacked() == unpacked("park") == FILES


def test_a_disk_that_fills_costs_no_second_download(server, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    offer(source(server, unpacked_size=1))
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=9 if server.asked_from else 10**9))
        refused("too full for 'set/noise/a.wav'")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfileobj", full)
        refused("No space left on device")
    fetch()
    assert unpacked() == FILES and server.asked_from == [0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("licence", "license", "unknown key .*did you mean 'licence'"),
        ('"md5:', '"md5:0', "checksum is .*all the hexadecimal digits"),
        ('"http:', '"file:', "begins with https://"),
        ('"street"', '"../street"', "lower-case letters"),
        ('"set/noise"', '"../noise"', "inside the archives"),
        ("noise_dir", "noises", "it should be 'noise_dir'"),
        ('"park"', '"street"', "two sources named 'street'"),
        ("title", 'needs = ["parc"], title', "needs 'parc'.*did you mean 'park'"),
    ],
)
def test_faults_in_a_sources_file(server, old, new, message):
    offer(source(server), source(server, name="park"))
    Path("sources.toml").write_text(Path("sources.toml").read_text().replace(old, new))
    refused(f"sources.toml.*{message}")


def command(cli, *arguments):
    return cli("download", *arguments, "--out", "my sets", "--sources", "sources.toml")


@pytest.mark.parametrize(("typed", "fetches"), [("y\n", True), ("n\n", False), ("\n", False), (None, False)])
def test_size_and_licence_come_before_any_request(server, cli, monkeypatch, typed, fetches):
    offer(source(server, page="https://example.org/street"))
    monkeypatch.setattr(sys, "stdin", keyboard := io.StringIO(typed or "y\n"))
    keyboard.isatty = lambda: typed is not None
    ran = command(cli, "street")
    assert "0.7 MB to fetch, about 2.0 MB in my sets/street\n  Licence: CC0 (https://example.org/street)" in ran.err
    assert (ran.status == 0) == bool(server.asked_from) == Path("my sets").exists() == fetches
    assert ("add --yes" in ran.err) == (typed is None)


def test_listing_and_a_set_that_is_there_ask_nothing(server, cli):
    offer(source(server), source(server, name="park"))
    first, again = command(cli, "street", "--yes"), command(cli, "street")
    assert "Licence: CC0" in first.err and (again.status, again.out, again.err) == (0, first.out, "")
    assert re.search(r"street +here +A street +CC0\npark +0.7 MB ", command(cli).out)
    assert (wrong := command(cli, "stret", "--yes")).status == 2 and "did you mean 'street'" in wrong.err
    assert server.asked_from == [0]


def test_what_is_printed_can_be_pasted(server, cli):
    ffmpeg("-i", write("hiss.wav", hiss(1, 11, 8000), 8000), "hiss.mp3")
    audio, table = Path("hiss.mp3").read_bytes(), "track_id,license_title\n2,Attribution\n"
    offer(
        source(server, zipped({"m/raw_tracks.csv": table}), name="titles", provides={"metadata": "m/raw_tracks.csv"}),
        source(server, zipped({"a/000/000002.mp3": audio}), name="clips", provides={"fma_path": "a"}, needs=["titles"]),
        source(server, tarred({"n/x.mp3": audio, "s/y.mp3": audio}), provides={"noise_dir": "n", "speech_dir": "s"}),
    )
    printed = command(cli, "clips", "street", "--yes").out
    (listing,) = re.findall("afbench (tracks-fma .*)", printed)
    assert cli(*shlex.split(listing)).status == 0 and rows("clips.csv")[0]["track_id"] == "000002"
    flags = shlex.split(re.search("'afbench generate': (.*)", printed)[1])
    assert flags == ["--noise-dir", "my sets/street/n", "--speech-dir", "my sets/street/s"]
    assert "raw_tracks.csv' titles.csv --fma-path AUDIO_FOLDER" in command(cli, "titles").out


def test_the_built_in_list_is_the_one_in_the_docs(cli):
    assert f"$ afbench download\n{cli('download').out}```" in (ROOT / "docs/reference/datasets.md").read_text()
    assert not any(Path().iterdir())


def test_the_built_in_sources_are_vouched_for_and_packaged():
    sources = load_sources(None).values()
    assert all(one.confirmed and one.page and one.provides for one in sources)
    listed = [archive for one in sources for archive in one.archives]
    assert all(archive.url.startswith("https://") for archive in listed)
    assert len({archive.checksum for archive in listed}) == len(listed)
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]["*"]
    assert any(fnmatch(BUILT_IN_SOURCES.name, pattern) for pattern in patterns)


@pytest.mark.parametrize(
    ("member", "is_wanted"),
    [
        ("RIRS_NOISES/real_rirs_isotropic_noises/RVB2014_type1_rir_largeroom1_far_angla.wav", True),
        ("RIRS_NOISES/real_rirs_isotropic_noises/RWCP_type1_rir_circle_ane_imp000.wav", False),
        ("RIRS_NOISES/real_rirs_isotropic_noises/RWCP_type2_rir_cirline_ofc_imp090.wav", True),
        ("RIRS_NOISES/real_rirs_isotropic_noises/RWCP_type4_rir_p70r.wav", True),
        ("RIRS_NOISES/real_rirs_isotropic_noises/air_type1_air_binaural_meeting_0_1.wav", True),
        ("RIRS_NOISES/real_rirs_isotropic_noises/RVB2014_type1_noise_largeroom2_8.wav", False),
        ("RIRS_NOISES/simulated_rirs/smallroom/Room001/Room001-00001.wav", False),
        ("Microphone_Impulse_Responses/Normalised_IRs/AKGD12_5m/24bit/AKGD12_5m_60Deg_24bit.wav", True),
        ("Microphone_Impulse_Responses/Normalised_IRs/AKGD12_5m/24bit/AKGD12_5m_160Deg_24bit.wav", False),
        ("Microphone_Impulse_Responses/Raw_IRs/NTiM2211_125cm/32bit/NTiM2211_125cm_0Deg_32bit.wav", False),
    ],
)
def test_which_rooms_and_microphones_are_kept(member, is_wanted):
    sources = load_sources(None)
    assert sources["openslr-rooms" if member.startswith("RIRS") else "surrey-microphones"].wants(member) == is_wanted


def test_help_does_not_import_pooch():
    imported = afbench_process("download", "--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "afbench.cli.download" in imported and not re.search("pooch|requests|pandas", imported)
