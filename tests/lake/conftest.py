"""Real Delta, Iceberg and S3. `make test-lake` runs these, on a Spark that has their jars."""

import json
import sys
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest

from spark_bcs.engine import settings
from tests.cli.conftest import command  # noqa: F401
from tests.conftest import LAKE
from tests.system.conftest import free_port, serving


@pytest.fixture(params=["delta", "iceberg"])
def kind(request):
    if request.param not in LAKE:
        pytest.skip(f"{request.param} has no release for this Spark")
    return request.param


@pytest.fixture(scope="session")
def s3_server(spark, tmp_path_factory):
    import boto3

    port, log = free_port(), tmp_path_factory.mktemp("s3") / "requests"
    address, keys = f"http://127.0.0.1:{port}", {"aws_access_key_id": "made-up", "aws_secret_access_key": "made-up"}
    conf = {
        "fs.s3a.endpoint": address,
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "fs.s3a.access.key": "made-up",
        "fs.s3a.secret.key": "made-up",
    }
    for key, value in conf.items():
        spark.sparkContext._jsc.hadoopConfiguration().set(key, value)
    with serving([sys.executable, Path(__file__).with_name("s3_server.py"), port, log], log.parent, port):
        client = boto3.client("s3", endpoint_url=address, region_name="us-east-1", **keys)
        flags = [word for key, value in conf.items() for word in ("--conf", f"spark.hadoop.{key}={value}")]
        yield SimpleNamespace(address=address, client=client, log=log, flags=flags)


class Bucket:
    def __init__(self, server):
        self.server, self.name = server, f"b{uuid.uuid4().hex[:12]}"
        self.url = f"s3a://{self.name}"
        server.client.create_bucket(Bucket=self.name)

    def put(self, key, content):
        self.server.client.put_object(Bucket=self.name, Key=key, Body=content)

    def upload(self, folder, prefix):
        for file in folder.rglob("*"):
            if file.is_file():
                self.put(f"{prefix}/{file.relative_to(folder)}", file.read_bytes())

    def contents(self, prefix):
        """By the path below the prefix."""
        client, start = self.server.client, f"{prefix}/".lstrip("/")
        pages = client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=start)
        keys = [one["Key"] for page in pages for one in page.get("Contents", []) if not one["Key"].endswith("/")]
        return {key[len(start) :]: client.get_object(Bucket=self.name, Key=key)["Body"].read() for key in keys}

    def download(self, prefix, folder):
        for name, content in self.contents(prefix).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    def requests(self):
        """Since this was last asked."""
        lines = self.server.log.read_text().splitlines()
        self.server.log.write_text("")
        return list(map(json.loads, lines))


@pytest.fixture
def bucket(s3_server):
    return Bucket(s3_server)


class Table:
    """Made and changed through Spark, and read by libraries that share no code with it."""

    def __init__(self, spark, kind, folder, query, clauses="", vectors=False):
        self.spark, self.kind = spark, kind
        modes = [f"'write.{change}.mode' = 'merge-on-read'" for change in ("update", "delete")]
        properties = {
            "delta": ["'delta.enableDeletionVectors' = 'true'"],
            "iceberg": ["'format-version' = '3'", *modes],
        }
        clauses += f" tblproperties ({', '.join(properties[kind])})" * vectors
        own = f"t{uuid.uuid4().hex[:12]}"
        if kind == "delta":
            self.name, self.folder = own, f"{folder}/{own}"
            clauses += f" location '{self.folder}'"
        else:
            catalog = {".type": "hadoop", ".warehouse": str(folder), ".cache-enabled": "false"}
            for key, value in {**catalog, "": "org.apache.iceberg.spark.SparkCatalog"}.items():
                spark.conf.set(f"spark.sql.catalog.c{own}{key}", value)
            self.name, self.folder = f"c{own}.db.docs", f"{folder}/db/docs"
        with settings.configured(spark, {"spark.sql.adaptive.coalescePartitions.enabled": "false"}):
            spark.sql(f"create table {self.name} using {kind} {clauses} as {query}")

    def sql(self, statement):
        return self.spark.sql(statement.replace("@", self.name))

    def versions(self):
        query = (
            "describe history @"
            if self.kind == "delta"
            else "select snapshot_id from @.history order by made_current_at desc"
        )
        return [row[0] for row in self.sql(query).collect()][::-1]

    def data_files(self):
        column = "_metadata.file_path" if self.kind == "delta" else "_file"
        return {row[0] for row in self.sql(f"select distinct {column} from @").collect()}

    def rows(self, version=None):
        return read_elsewhere(self.kind, self.folder, version)


def read_elsewhere(kind, folder, version=None):
    """Sorted tuples."""
    import pyarrow as pa

    if kind == "delta":
        from deltalake import DeltaTable, QueryBuilder

        found = QueryBuilder().register("t", DeltaTable(str(folder), version=version)).execute("select * from t")
        table = pa.table(found.read_all())
    else:
        from pyiceberg.table import StaticTable

        # The commit is this file, and the version hint follows it.
        number = max(int(file.name[1:].partition(".")[0]) for file in Path(folder).glob("metadata/v*.metadata.json"))
        stored = StaticTable.from_metadata(f"{folder}/metadata/v{number}.metadata.json")
        table = stored.scan(snapshot_id=version).to_arrow()
    return sorted((tuple(row.values()) for row in table.to_pylist()), key=repr)
