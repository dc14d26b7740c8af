"""The example that calls an HTTP service, against a server on loopback that really identifies its queries."""

import io
import json
import re
import shutil
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

import afbench
from tests.helpers import ROOT
from tests.mocks import PROFILE, SUITE, Ear, noise_tracks


class Service(BaseHTTPRequestHandler):
    """The server's `refusals` maps the number of an identification request to a status and a `Retry-After`."""

    def do_DELETE(self):
        self.server.ear.known = {}
        self.reply()

    def do_PUT(self):
        self.server.ear.known[self.path.rpartition("/")[2]] = Ear.heard(self.audio(), 2)
        self.reply()

    def do_POST(self):
        audio = self.audio()
        self.server.times.append(time.monotonic())
        if refusal := self.server.refusals.get(len(self.server.times)):
            return self.reply(*refusal)
        self.reply(matches=self.server.ear.query(audio))

    def audio(self):
        return io.BytesIO(self.rfile.read(int(self.headers["Content-Length"])))

    def reply(self, status=200, retry_after=None, **body):
        self.server.methods.append(self.command)
        self.send_response(status)
        if retry_after is not None:
            self.send_header("Retry-After", str(retry_after))
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def service(calls, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Service) as server:
        server.ear, server.refusals, server.times, server.methods = Ear(), {}, [], []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        shutil.copy(ROOT / "data/examples/web_service.py", ".")
        text = (ROOT / "data/examples/web_service.toml").read_text()
        text, replaced = re.subn(r'"http://[^"]+"', f'"http://127.0.0.1:{server.server_port}"', text)
        assert replaced == 1
        Path("service.toml").write_text(text)
        yield server
        server.shutdown()


@pytest.mark.slow
def test_it_retries_and_keeps_to_its_rate(service, noise_set):
    service.refusals = {2: (429, 1), 5: (503, 0)}
    run = afbench.match(noise_set, "found.csv", matcher="service.toml")
    assert afbench.evaluate(matches="found.csv", dataset=noise_set).levels["seconds"].total["pooled_recall"] == 1
    assert service.methods == ["DELETE", *["PUT"] * 6, *["POST"] * 10]
    assert service.times[2] - service.times[1] >= 1 and service.times[-1] - service.times[0] >= 1 + 8 / 5
    assert run.cost.query_wall_seconds >= 1 + 10 / 5


@pytest.mark.slow
def test_a_quota_error_costs_only_the_requests_that_were_left(service):
    """The suite has 64 + 16 test queries, 16 + 2 + 2 for tuning, and 16 for each of two smaller catalogues."""
    Path("service.toml").write_text(Path("service.toml").read_text().replace("SECOND = 5", "SECOND = 1000"))
    noise_tracks("music", range(12))
    Path("eight.toml").write_text(PROFILE)
    Path("suite.toml").write_text(SUITE.replace("chunks = 9", "chunks = 64").replace("7", "8, negatives = 0.5"))

    def run():
        return afbench.run("music", "out", matchers=["service.toml"], suite="suite.toml").systems[0]

    service.refusals = {101: (429, 86_400)}
    assert "429" in run()["error"] and (service.methods.count("POST"), service.methods.count("DELETE")) == (101, 3)
    service.methods.clear()
    system = run()
    assert service.methods == ["POST"] * 32 and system["mean_score"] == 1
    assert len(service.ear.known) == system["catalogue_sizes"][-1]["references"] > 6
    assert run() == system and len(service.methods) == 32
