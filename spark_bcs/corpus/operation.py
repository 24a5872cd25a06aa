"""The start of an operation that can resume: it aligns, checks and fixes its sources, and picks its stages."""

from __future__ import annotations

import hashlib
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.corpus import scan, union
from spark_bcs.corpus.checks import check_values
from spark_bcs.corpus.reference import Sketched
from spark_bcs.corpus.request import Outcome, Request
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import InputError
from spark_bcs.version import __version__


class Operation:
    def __init__(self, request: Request, store: Store, purpose: str, *, all_columns: bool = False) -> None:
        """`purpose` keeps apart the stages of different operations. With `all_columns`, the rows are wanted back."""
        self.request, self.store = request, store
        self.source, self.reference = request.source(), request.reference()
        self.index: Sketched | None = None
        if self.reference is not None:
            union.align_with_reference(self.source, self.reference, made_ids=request.made_ids)
        for source in filter(None, [self.source, self.reference]):
            source.expect_sketches(request.index._built_with.sketches if request.index else None)
        self.settings = request.settings_for(self.source)
        if request.index is not None:
            self.index = request.index._sketched(self.settings, by_bands=not self.settings.by_containment)
            if self.settings.by_containment and self.index.sets is None:
                raise InputError("measure containment needs true sets, and the index has none; build one that has")
            self.settings = self.index.settings
            union.align_with_index(self.source, self.index, made_ids=request.made_ids)
            if self.reference is not None:
                self.reference.require_kind_of_index(self.index.value_kind)
        check_values([self.source], [*filter(None, [self.reference])], self.index.roles if self.index else {})
        self.counts: dict[str, Any] = {}
        self.about: dict[str, Any] = {}
        self.warnings = self.index.warnings if self.index else []
        self._fix_input(purpose, all_columns)

    def _fix_input(self, purpose: str, all_columns: bool) -> None:
        request, store = self.request, self.store
        sources = [self.source, *filter(None, [self.reference])]
        for source in sources:
            whole = all_columns and source is self.source
            read_once = not (self.settings.exact or whole or source.order or request.work_dir)
            wanted = False if read_once and request.snapshot is None else request.snapshot
            source.freeze(store, wanted=wanted, all_columns=whole)
        if isinstance(store, FolderStore):
            with store.step("identify input"):
                inputs = [*(source.content_identity() for source in sources), self.index and self.index.identity]
            described = [__version__, purpose, self.settings, request.within, request.thresholds, store.limits, inputs]
            store.enter(hashlib.sha256(repr(described).encode()).hexdigest()[:32])

    def finish_scan(self, stage: Stage) -> None:
        """Refuses null ids, and records what the first pass has counted."""
        scan.refuse_null_ids(stage, self.source, self.reference)
        self.counts.update(rows=scan.ROWS.of(stage), text_bytes=scan.VALUE_BYTES.of(stage))
        self.about["kernels"] = scan.kernels_of(stage)

    def outcome(self, result: DataFrame, needs: list[Persisted], **more: Any) -> Outcome:
        return Outcome(
            result,
            needs,
            self.counts,
            self.store,
            about=self.about,
            warnings=self.warnings,
            settings=self.settings,
            **more,
        )
