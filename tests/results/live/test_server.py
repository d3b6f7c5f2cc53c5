"""The live view's server over a real socket: its guards, and what it says of a folder."""

import json
import shutil
import socket
import threading
from http.client import HTTPConnection
from pathlib import Path

import pytest

import gridloop
from gridloop.results.live.server import LiveServer
from gridloop.results.live.watch import listen_on_loopback
from gridloop.results.live.watcher import Watcher
from gridloop.results.storage.folder import locked
from tests.support import eventually

SECRET = "not for the browser"


@pytest.fixture
def server():
    """Serves the folder `run`, at which it looks only when `state` is called."""
    listener, _ = listen_on_loopback(0)
    with LiveServer(listener, Watcher(Path("run").absolute())) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def ask(server, path="/", method="GET", **headers):
    connection = HTTPConnection(*server.server_address, timeout=20)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read()


def state(server, query=""):
    server.watcher.look()
    page = server.watcher.situation.page
    return json.loads(ask(server, f"/state?page={page}{query}")[1])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


class Snapshot(gridloop.Monitor):
    """Copies the folder as a kill after the last frame would leave it."""

    def ended(self):
        shutil.copytree("source", "run")


def test_it_answers_only_its_own_name_and_only_reads(server, quick):
    quick(out="run")
    Path("run/report.html").write_text("<body>the report</body>")
    Path("secret").write_text(SECRET)
    assert state(server)["phase"] == "finished"
    assert ask(server, "/report.html") == (200, b"<body>the report</body>")
    assert ask(server, "/report.html", "HEAD") == (200, b"")
    assert b"the report" in ask(server, Host="localhost:8050")[1]
    for host in ("example.org", "localhost.example.org", "127.0.0.1@example.org", ""):
        for path in ("/", "/state", "/report.html"):
            assert ask(server, path, Host=host)[0] == 403
    with socket.create_connection(server.server_address) as nameless:
        nameless.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert b" 403 " in nameless.recv(100)
    for method in ("POST", "PUT", "DELETE", "OPTIONS"):
        assert ask(server, "/report.html", method)[0] == 405
    for path in ("/../secret", "/%2e%2e/secret", "/run.json", f"/{Path('secret').absolute()}"):
        assert ask(server, path)[0] == 404
    assert ask(server, "/state?wait=nan")[0] == 400


@pytest.mark.parametrize(
    "name", ["report.html", "run.json", "truth.parquet", "steps", "frames.json"]
)
def test_it_follows_no_link_out_of_the_folder(server, quick, name):
    quick({"duration": 3, "warmup": 0}, out="run")
    if name == "report.html":
        Path("run", name).write_text(SECRET)
    Path("run", name).rename("outside")
    Path("run", name).symlink_to(Path("outside").absolute())
    found = state(server)
    assert found["phase"] == "unreadable"
    assert "leads out of the run folder" in found["notice"]
    assert "data" not in found
    for path in ("/", "/report.html"):
        assert SECRET.encode() not in ask(server, path)[1]


def test_stalled_clients_hold_up_nobody(server, quick):
    quick(out="run")
    state(server)
    requests = [b"", b"GET / HT", b"GET / HTTP/1.0\r\nHost: localhost\r\n\r\n"]
    stalled = [socket.socket() for _ in requests]
    for client, request in zip(stalled, requests, strict=True):
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect(server.server_address)
        client.sendall(request)
    assert stalled[-1].recv(1) == b"H"  # the page has begun, and is not read any further
    assert [plot["name"] for plot in state(server, "&signal=p")["data"]["signals"]] == ["p"]
    for client in stalled:
        client.close()


@pytest.mark.skipif(not Path("/proc/locks").exists(), reason="needs Linux's list of locks")
def test_it_tells_how_a_run_stands_and_changes_nothing(server, quick):
    assert state(server)["phase"] == "waiting"
    assert not Path("run").exists()
    quick(out="source", monitor=Snapshot())
    before = contents("run")
    assert eventually(lambda: state(server)["phase"] == "killed")
    killed = state(server)
    assert "gridloop report" in killed["notice"]
    assert killed["data"]["end"] >= 29
    assert contents("run") == before
    with locked(Path("run")):
        assert state(server)["phase"] == "running"

    quick({"duration": 12}, out="run")
    replaced = state(server)
    assert replaced["phase"] == "unreported"
    assert replaced["page"] != killed["page"]
    assert 11 <= replaced["data"]["end"] <= 12
    assert "data" not in state(server, f"&revision={replaced['data']['revision']}")


def test_bad_input_is_refused_before_anything_starts(server):
    Path("notes.txt").touch()
    with pytest.raises(gridloop.InputError, match="something other than a run"):
        gridloop.watch(".")
    with pytest.raises(gridloop.InputError, match="is a file"):
        gridloop.watch("notes.txt")
    with pytest.raises(gridloop.InputError, match="in use"):
        gridloop.watch("run", port=server.server_address[1])
    with pytest.raises(gridloop.InputError, match="from 0 to 65535"):
        gridloop.watch("run", port=70000)


def test_without_a_list_of_locks_it_says_that_a_silent_run_may_be_dead(server, quick, monkeypatch):
    monkeypatch.setattr("gridloop.results.live.files._LIST_OF_LOCKS", Path("none, as on macOS"))
    monkeypatch.setattr("gridloop.results.live.watcher._SILENT_FOR", 0.0)
    quick({"duration": 3, "warmup": 0}, out="source", monitor=Snapshot())
    for phase in ("running", "scoring"):
        found = state(server)
        assert found["phase"] == phase
        assert "may have been killed. If so, `gridloop report" in found["notice"]
        shutil.copy("source/run.json", "run")  # as at the end of the run
