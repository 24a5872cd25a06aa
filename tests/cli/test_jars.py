"""Fetching jars, from a mirror that each test serves on loopback."""

import base64
import functools
import hashlib
import http.server
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from spark_bcs import InputError
from spark_bcs.lake import jars
from spark_bcs.lake.connectors import Platform

PACKAGE, CONTENT = "org.example:connector:1.0", b"PK" * 100_000


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *given):
            logins.append(self.headers["Authorization"])

    logins, jar = [], tmp_path / "mirror/org/example/connector/1.0/connector-1.0.jar"
    jar.parent.mkdir(parents=True)
    jar.write_bytes(CONTENT)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(jars, "pins", lambda: {PACKAGE: {PACKAGE: hashlib.sha256(CONTENT).hexdigest()}})
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        host = f"127.0.0.1:{server.server_port}"
        monkeypatch.setattr(jars, "CENTRAL", f"http://{host}/mirror")  # so that asking it would succeed

        def fetch(folder="mirror"):
            return jars.fetch([PACKAGE], {"spark.jars.repositories": f"http://me:s3cr3t@{host}/{folder}"}, print)

        yield SimpleNamespace(fetch=fetch, jar=jar, logins=logins)
        server.shutdown()


def test_first_runs_at_once_get_the_jar_and_later_ones_ask_nobody(mirror):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: mirror.fetch(), range(4)))
    [cached] = {Path(path) for paths in found for path in paths}
    assert cached.read_bytes() == CONTENT and list(cached.parent.iterdir()) == [cached]
    assert set(mirror.logins) == {f"Basic {base64.b64encode(b'me:s3cr3t').decode()}"}
    mirror.logins.clear()
    assert mirror.fetch() == [str(cached)] and not mirror.logins
    cached.write_bytes(b"changed since")
    assert Path(mirror.fetch()[0]).read_bytes() == CONTENT


def test_a_jar_with_another_digest_is_refused(mirror, tmp_path):
    mirror.jar.write_bytes(CONTENT + b"!")
    with pytest.raises(InputError, match="does not have the pinned SHA-256 digest") as refusal:
        mirror.fetch()
    assert "s3cr3t" not in str(refusal.value)
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_only_the_named_mirror_is_asked(mirror):
    with pytest.raises(InputError, match=r"could not fetch .*/empty \(HTTP Error 404.*name a mirror"):
        mirror.fetch("empty")


def test_a_package_without_a_digest_is_not_fetched(mirror):
    with pytest.raises(InputError, match=r"no digest for no.such:jar:1.*spark\.jars"):
        jars.fetch(["no.such:jar:1"], {}, print)
    assert not mirror.logins


@pytest.mark.parametrize(
    "platform",
    [
        Platform("3.5.10", "2.12", "3.3.4"),
        Platform("4.0.2", "2.13", "3.4.1"),
        Platform("4.1.4", "2.13", "3.4.2"),
        Platform("4.2.1", "2.13", "3.5.0"),
        Platform("4.3.0", "2.13", "3.5.0"),
    ],
)
def test_each_supported_spark_has_its_digests(platform):
    assert {package for name in ("delta", "iceberg", "s3") for package in platform.packages(name)} <= set(jars.pins())
