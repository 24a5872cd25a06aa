"""The columns of an index's files, and where its sets lie."""

from __future__ import annotations

from spark_bcs.corpus.reference import StoredSets
from spark_bcs.index.contents import Contents
from spark_bcs.index.manifest import Manifest, grouping_of
from spark_bcs.index.sets import PagedSets
from spark_bcs.index.storage import Storage
from spark_bcs.values.groups import GROUP

_SKETCHED = {"size": "bigint", "fingerprint": "bigint", "fingerprint_2": "bigint", "sketch": "binary", "keys": "binary"}


class Layout:
    """Today's layout. `migration` has the earlier one."""

    has_files_of_sets = True  # if there are sets at all

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.group_columns = {GROUP: "bigint"} if grouping_of(manifest).names else {}

    @property
    def set_columns(self) -> dict[str, str]:
        """What the files of sketches have of the sets."""
        return {"place": "bigint"} if self.manifest["store_sets"] else {}

    @property
    def columns(self) -> dict[str, str]:
        """Those of the files of sketches, with their types."""
        return {"id": self.manifest["id_type"], **_SKETCHED, **self.set_columns, **self.group_columns}

    @property
    def schema(self) -> str:
        return ", ".join(f"{name} {kind}" for name, kind in self.columns.items())

    def stored_sets(self, storage: Storage, contents: Contents) -> StoredSets | None:
        return PagedSets(storage, contents, grouped=bool(self.group_columns)) if self.manifest["store_sets"] else None
