"""Pin Maven packages that the command may fetch: python tools/pin_jars.py GROUP:NAME:VERSION ...

Each is resolved on Maven Central by Spark's own resolver, which needs Java. Its jars and their SHA-256 digests are then
added to spark_bcs/lake/jars.json.
"""

from __future__ import annotations

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pyspark

from spark_bcs.lake import jars

PINS = Path(__file__).parent.parent / "spark_bcs/lake/jars.json"
# Spark would also ask a repository to which anyone may publish.
CENTRAL_ONLY = (
    '<ivysettings><settings defaultResolver="central"/>'
    '<resolvers><ibiblio name="central" m2compatible="true"/></resolvers></ivysettings>'
)
SHIPPED_WITH_SPARK = "org.apache.hadoop:hadoop-client-api,org.apache.hadoop:hadoop-client-runtime"
# Only its committer is wanted, and not its clients for every other cloud.
WITHOUT_DEPENDENCIES = "org.apache.spark:spark-hadoop-cloud"


def resolved(packages: list[str], folder: Path) -> dict[str, Path]:
    """Downloads the packages, and all that they need, into the folder. Returns the jars by their coordinates."""
    script, settings = folder / "nothing.py", folder / "ivysettings.xml"
    script.write_text("")
    settings.write_text(CENTRAL_ONLY)
    home = Path(pyspark.__file__).parent
    command = [str(home / "bin/spark-submit"), "--master", "local", "--packages", ",".join(packages)]
    command += ["--exclude-packages", SHIPPED_WITH_SPARK]
    command += ["--conf", f"spark.jars.ivy={folder}", "--conf", f"spark.jars.ivySettings={settings}"]
    variables = {**os.environ, "SPARK_HOME": str(home), "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    subprocess.run([*command, str(script)], env=variables, check=True, capture_output=True)
    found = {}
    for jar in sorted(folder.glob("cache/*/*/*/*.jar")):
        group, name = jar.parts[-4:-2]
        found[f"{group}:{name}:{jar.stem.removeprefix(f'{name}-')}"] = jar
    return found


def digest_of(coordinates: str) -> str:
    digest = hashlib.sha256()
    with jars.opened(jars.CENTRAL, coordinates) as response:
        for chunk in iter(lambda: response.read(1 << 20), b""):
            digest.update(chunk)
    return digest.hexdigest()


def main(packages: list[str]) -> None:
    pins = json.loads(PINS.read_text())
    for package in packages:
        with tempfile.TemporaryDirectory() as folder:
            needed = [] if package.startswith(WITHOUT_DEPENDENCIES) else resolved([package], Path(folder))
        pins[package] = {jar: digest_of(jar) for jar in dict.fromkeys([package, *needed])}
        PINS.write_text(json.dumps(dict(sorted(pins.items())), indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
