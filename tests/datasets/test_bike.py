import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pooch
import pytest

from gplsiam import GPLSIAMError
from gplsiam.datasets import bike, load_bike_sharing

CSV = b"dteday,cnt\n2011-02-01,150\n2012-12-31,151\n"


def zipped(content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("hour.csv", content)
    return archive.getvalue()


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(self.server.status)
            self.end_headers()
            self.wfile.write(self.server.body)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = 0, 200, zipped(CSV)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("GPLSIAM_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setattr(bike, "_URL", f"http://127.0.0.1:{server.server_port}/bike.zip")
        monkeypatch.setattr(bike, "_SHA256", hashlib.sha256(CSV).hexdigest())
        yield server
        server.shutdown()


def test_downloads_once_and_again_if_the_cache_is_damaged(server, tmp_path):
    load_bike_sharing()
    data = load_bike_sharing()
    assert server.requests == 1 and list(data.columns) == ["dteday", "cnt", "hdemand", "yday"]
    assert data[["hdemand", "yday"]].to_numpy().tolist() == [[0, 32], [1, 366]]
    (tmp_path / "cache" / "hour.csv").write_bytes(CSV[:-5])
    assert load_bike_sharing().equals(data) and server.requests == 2


def test_the_local_file_comes_first(server, tmp_path):
    (tmp_path / "hour.csv").write_bytes(CSV)
    assert len(load_bike_sharing()) == 2 and server.requests == 0
    (tmp_path / "hour.csv").write_bytes(CSV.replace(b",", b";"))
    with pytest.raises(GPLSIAMError, match=r"is not the hour\.csv"):
        load_bike_sharing()


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [(200, zipped(CSV + b"x"), "expected hash"), (200, b"<html>", "Cannot"), (503, b"", "Cannot")],
    ids=["changed", "not an archive", "unavailable"],
)
def test_a_failure_says_where_to_put_the_file(server, tmp_path, status, body, message):
    server.status, server.body = status, body
    with pytest.raises(GPLSIAMError, match=f"{message}.*cache.*GPLSIAM_DATA"):
        load_bike_sharing()
    assert not list(tmp_path.rglob("*.csv"))


def test_the_real_file(bike):
    assert bike.shape == (17_379, 19) and bike["yday"].max() == 366
