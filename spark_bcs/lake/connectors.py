"""The jars that Delta, Iceberg and S3 need, and one clear line for each way in which they fail."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

from pyspark.sql import SparkSession

from spark_bcs.engine import jvm, settings
from spark_bcs.errors import InputError

EXTENSIONS = "spark.sql.extensions"
TITLES = {"delta": "Delta", "iceberg": "Iceberg", "s3": "S3"}
SETTINGS = {
    "delta": {
        EXTENSIONS: "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    },
    "iceberg": {EXTENSIONS: "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions"},
    "s3": {},
}
# By Spark's version. These are the ones that are tested.
_TABLE_PACKAGES = {
    "delta": {
        "3.5": "io.delta:delta-spark_{scala}:3.3.3",
        **dict.fromkeys(["4.0", "4.1", "4.2"], "io.delta:delta-spark_{spark}_{scala}:4.4.1"),
    },
    "iceberg": dict.fromkeys(["3.5", "4.0", "4.1"], "org.apache.iceberg:iceberg-spark-runtime-{spark}_{scala}:1.12.0"),
}
_CLASSES = {"delta": "io.delta.sql.DeltaSparkSessionExtension", "iceberg": "org.apache.iceberg.spark.SparkCatalog"}
_MENTIONS = {"delta": r"io[./]delta|sql[./]delta", "iceberg": r"apache[./]iceberg", "s3": r"fs[./]s3a|awssdk|amazonaws"}
_NOT_LINKED = (
    r"NoSuchMethodError|NoSuchFieldError|NoClassDefFoundError|AbstractMethodError|IncompatibleClassChangeError"
    r"|VerifyError|UnsupportedClassVersionError|ServiceConfigurationError"
)


@dataclass(frozen=True)
class Platform:
    """The versions that a jar must suit."""

    spark: str
    scala: str
    hadoop: str

    @classmethod
    def of(cls, spark: SparkSession) -> Platform:
        scala, hadoop = jvm.scala_and_hadoop(spark) or ("2.12" if spark.version < "4" else "2.13", "HADOOP_VERSION")
        return cls(spark.version, scala, hadoop)

    @property
    def series(self) -> str:
        return ".".join(self.spark.split(".")[:2])

    def packages(self, connector: str) -> list[str]:
        """Maven coordinates; none if no release is known to suit."""
        if connector == "s3":
            cloud = f"org.apache.spark:spark-hadoop-cloud_{self.scala}:{self.spark}"
            return [f"org.apache.hadoop:hadoop-aws:{self.hadoop}", cloud]
        known = _TABLE_PACKAGES[connector].get(self.series)
        return [known.format(spark=self.series, scala=self.scala)] if known else []

    def way_out(self, connector: str) -> str:
        packages = self.packages(connector)
        if not packages:
            return (
                f"no release is known for Spark {self.series}, so use Spark {', '.join(_TABLE_PACKAGES[connector])}: "
                f'`pip install ".[{connector}]"` brings one'
            )
        settings = "".join(f" --conf {key}={value}" for key, value in SETTINGS[connector].items())
        return f"start Spark with --packages {','.join(packages)}{settings}"


class MissingConnectorError(InputError):
    def __init__(self, connector: str, platform: Platform) -> None:
        super().__init__(f"this Spark has no jar for {TITLES[connector]}; {platform.way_out(connector)}")
        self.connector = connector


def require(spark: SparkSession, connector: str, *, to_change: bool = False) -> None:
    """For a table format. Changing a table takes the format's own SQL too."""
    platform, title = Platform.of(spark), TITLES[connector]
    jar = jvm.jar_of(spark, _CLASSES[connector]) or ""
    built_for = re.search(r"(?:delta-(?:spark|core)|iceberg-spark-runtime)(?:[-_](\d\.\d+))?_(2\.1\d)-", jar)
    if built_for and (built_for[1] not in (None, platform.series) or built_for[2] != platform.scala):
        raise InputError(f"{jar} is for another Spark than {spark.version}; {platform.way_out(connector)}")
    if not jar and not _has_source(spark, connector):
        raise MissingConnectorError(connector, platform)
    is_built_in = "DATABRICKS_RUNTIME_VERSION" in os.environ
    if to_change and not is_built_in and connector not in str(settings.setting(spark, EXTENSIONS)).lower():
        raise InputError(f"this Spark was started without {title}'s SQL extension; {platform.way_out(connector)}")


def _has_source(spark: SparkSession, name: str) -> bool:
    try:
        _ = spark.read.format(name).load().schema
    except Exception as error:  # a source that is there asks for a path
        return "DATA_SOURCE_NOT_FOUND" not in str(error)
    return True


def cause_of(error: BaseException, platform: Platform) -> InputError | None:
    """What the user can do about an error of Spark's, if a jar, a bucket or credentials are behind it."""
    if isinstance(error, InputError):
        return None
    text = jvm.with_stack(error)
    absent = re.search(
        r"ClassNotFoundException: (?:Class )?\S*(S3AFileSystem|delta|iceberg)|FileSystem for scheme:? \"?(s3)"
        r"|find catalog plugin class for catalog .*\.(delta|iceberg)\.|find the data source: (delta|iceberg)\b",
        text,
    )
    name = absent and next(filter(None, absent.groups())).replace("S3AFileSystem", "s3")
    for connector, mention in _MENTIONS.items():
        unlinked = re.search(f"({_NOT_LINKED})(?:: (\\S+))?", text)
        if unlinked and re.search(mention, "\n".join(text[unlinked.start() :].splitlines()[:25])):
            return InputError(
                f"the jars for {TITLES[connector]} are incomplete, or for another Spark than {platform.spark} "
                f"({unlinked[0][:160]}); {platform.way_out(connector)}"
            )
    if name:
        return MissingConnectorError(name, platform)
    if "DELTA_CONFIGURE_SPARK_SESSION" in text:
        return InputError(f"this Spark was started without Delta's settings; {platform.way_out('delta')}")
    return _refused_by_store(text)


def _refused_by_store(text: str) -> InputError | None:
    found = re.search(r"s3[an]?://[\w.-]+|(?<=bucket ')[\w.-]+", text)
    place = found[0] if found else "the store"
    if re.search("UnknownStoreException|NoSuchBucket|NO_SUCH_BUCKET", text):
        return InputError(
            f"the bucket {place} does not exist; create it, or check its name and spark.hadoop.fs.s3a.endpoint"
        )
    if re.search("NoAuthWithAWSException|NoAwsCredentialsException|CredentialInitializationException", text):
        problem = f"no credentials were found for {place}"
    elif found and re.search(r"AccessDenied|ACCESS_DENIED|InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken", text):
        problem = f"{place} refused the credentials"
    else:
        return None
    return InputError(
        f"{problem}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or spark.hadoop.fs.s3a.aws.credentials.provider, "
        "and check that they may list, read and write there"
    )
