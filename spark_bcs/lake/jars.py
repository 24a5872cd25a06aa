"""The jars for Delta, Iceberg and S3, for a Spark that the command starts.

Only jars that `jars.json` lists are fetched, and each is checked against its digest there before every use.
tools/pin_jars.py writes that file.
"""

from __future__ import annotations

import base64
import hashlib
import http.client
import json
import os
import re
import shutil
import urllib.parse
import urllib.request
import uuid
from collections.abc import Callable, Iterable
from importlib import resources
from pathlib import Path
from typing import BinaryIO

import pyspark

from spark_bcs.engine import machine
from spark_bcs.engine.installation import spark_home
from spark_bcs.errors import InputError
from spark_bcs.lake.connectors import EXTENSIONS, SETTINGS, TITLES, MissingConnectorError, Platform

CENTRAL = "https://repo1.maven.org/maven2"
_JAR_NAMES = {"delta": "delta-(spark|core)", "iceberg": "iceberg-spark", "s3": "hadoop-aws"}
_JAR_SETTINGS = ("spark.jars", "spark.jars.packages", "spark.driver.extraClassPath")
_WAY_OUT = (
    "name a mirror with --conf spark.jars.repositories=URL, or the jars themselves with --conf spark.jars=A.jar,B.jar"
)
_TIMEOUT_SECONDS = 60


def installed_platform() -> Platform:
    names = " ".join(jar.name for jar in spark_home().glob("jars/*.jar"))
    scala, hadoop = (
        re.search(pattern, names) for pattern in (r"scala-library-(2\.\d+)", r"hadoop-client-api-(\S+)\.jar")
    )
    return Platform(pyspark.__version__, scala[1] if scala else "2.13", hadoop[1] if hadoop else "HADOOP_VERSION")


def with_settings(conf: dict[str, str], connectors: Iterable[str]) -> dict[str, str]:
    """The user's own settings stand."""
    wanted = [SETTINGS[name] for name in sorted(connectors)]
    extensions = [*conf.get(EXTENSIONS, "").split(","), *(one.get(EXTENSIONS) for one in wanted)]
    joined = ",".join(dict.fromkeys(filter(None, extensions)))
    defaults = {key: value for one in wanted for key, value in one.items()}
    return {**defaults, **conf, **({EXTENSIONS: joined} if joined else {})}


def is_provided(connector: str, conf: dict[str, str]) -> bool:
    """By the user, or with their Spark."""
    entries = [one for key in _JAR_SETTINGS for one in re.split(f"[,{os.pathsep}]", conf.get(key, ""))]
    entries += [*os.environ.get("SPARK_DIST_CLASSPATH", "").split(os.pathsep), str(spark_home() / "jars/*")]
    entries += [jar.name for one in entries if one.endswith("*") for jar in Path(one).parent.glob("*.jar")]
    return any(re.search(_JAR_NAMES[connector], Path(one).name) for one in entries)


def jars_for(connector: str, conf: dict[str, str], say: Callable[[str], None]) -> list[str]:
    platform = installed_platform()
    packages = platform.packages(connector)
    if not packages:
        raise MissingConnectorError(connector, platform)
    try:
        return fetch(packages, conf, lambda: say(f"fetch the jars for {TITLES[connector]}, once"))
    except InputError:
        if connector != "s3":
            raise
        return fetch(packages[:1], conf, lambda: None)  # a mirror may lack the committer, which only saves time


def pins() -> dict[str, dict[str, str]]:
    """For each package, its jars and those that it needs, by their coordinates, with their SHA-256 digests."""
    return json.loads(resources.files("spark_bcs.lake").joinpath("jars.json").read_text())


def fetch(packages: list[str], conf: dict[str, str], announce: Callable[[], None]) -> list[str]:
    """The paths of the packages' jars in the cache. `announce` is called if any must be downloaded first."""
    pinned, digests = pins(), {}
    for package in packages:
        if package not in pinned:
            raise InputError(
                f"this release has no digest for {package}, so it is not fetched; "
                f"pass --conf spark.jars.packages={package}, or the jars themselves with --conf spark.jars=A.jar,B.jar"
            )
        digests.update(pinned[package])
    missing = [jar for jar, digest in digests.items() if _digest_of(_cached(jar)) != digest]
    if missing:
        announce()
    for jar in missing:
        _download(jar, digests[jar], _repositories(conf))
    return [str(_cached(jar)) for jar in digests]


def opened(repository: str, jar: str) -> BinaryIO:
    """A jar in a Maven repository, whose address may have a user and a password."""
    request = urllib.request.Request(f"{_without_login(repository).rstrip('/')}/{_path_of(jar)}")
    login = urllib.parse.urlsplit(repository).netloc.rpartition("@")[0]
    if login:
        secret = base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()
        request.add_unredirected_header("Authorization", f"Basic {secret}")
    return urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)


def _repositories(conf: dict[str, str]) -> list[str]:
    """The mirrors that the user names, or else Maven Central."""
    named = conf.get("spark.jars.repositories") or os.environ.get("DEFAULT_ARTIFACT_REPOSITORY")
    if named:
        return [one.strip() for one in named.split(",")]
    if "spark.jars.ivySettings" in conf:
        raise InputError(f"the command cannot follow spark.jars.ivySettings to fetch its jars; {_WAY_OUT}")
    return [CENTRAL]


def _download(jar: str, digest: str, repositories: list[str]) -> None:
    """The jar gets its name only once it is whole and checked, so several runs may fetch it at once."""
    target, failures = _cached(jar), []
    draft = target.with_name(f"{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(
            f"cannot keep jars in {machine.cache_folder()} ({error.strerror}); set XDG_CACHE_HOME"
        ) from None
    try:
        for repository in repositories:
            try:
                with opened(repository, jar) as response, draft.open("wb") as file:
                    shutil.copyfileobj(response, file)
            except (OSError, ValueError, http.client.HTTPException) as error:
                failures.append(f"{_without_login(repository)} ({error})")
                continue
            if _digest_of(draft) == digest:
                draft.replace(target)
                return
            failures.append(f"{_without_login(repository)} (its file does not have the pinned SHA-256 digest)")
    finally:
        draft.unlink(missing_ok=True)
    raise InputError(f"could not fetch {jar} from {' or '.join(failures)}; {_WAY_OUT}")


def _path_of(jar: str) -> str:
    group, name, version = jar.split(":")
    return f"{group.replace('.', '/')}/{name}/{version}/{name}-{version}.jar"


def _cached(jar: str) -> Path:
    return machine.cache_folder() / "jars" / _path_of(jar)


def _without_login(address: str) -> str:
    return re.sub(r"//[^/]*@", "//", address, count=1)


def _digest_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for chunk in iter(lambda: file.read(1 << 20), b""):
            digest.update(chunk)
    return digest.hexdigest()
