"""Finding items inside rows: what is asked, and what comes back. docs/method.md tells how it works."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus import scan
from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.source import Source
from spark_bcs.corpus.wipe_out import nearly_all_go
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import whole_number
from spark_bcs.search.items import ItemList, Items, Shingling
from spark_bcs.search.sifting import Sifting

THRESHOLD, MIN_TOKENS = 0.6, 8  # by default


@dataclass(frozen=True)
class Containment:
    request: Request
    lists: list[ItemList]
    min_tokens: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_tokens", whole_number("min_tokens", self.min_tokens, 0, 2**31 - 1))

    def corpus(self) -> Source:
        asked = self.request
        roles, join = asked.settings.roles, asked.settings.join_columns
        source = Source(
            asked.df, asked.column, asked.id_col, None, roles, asked.group_by, join=join, system_as_text=True
        )
        source.refuse_sketches("decontamination")
        return source


@dataclass(frozen=True)
class ItemMatches:
    """`matches` has id, file, item_id and containment."""

    corpus: Source
    items: Items
    shingling: Shingling
    matches: Stage
    counts: dict[str, Any]
    about: dict[str, Any]
    warnings: list[tuple[str, type[Warning]]]

    def outcome(self, store: Store, result: DataFrame, needs: list[Persisted], rows: Rows | None = None) -> Outcome:
        return Outcome(
            result, needs, self.counts, store, rows=rows, about=self.about, warnings=self.warnings, details=self
        )


def find_matches(task: Containment) -> Outcome:
    def work(store: Store) -> Outcome:
        found = _find(task, store, with_rows=False)
        needs = [found.matches.persisted, found.items.persisted]
        return found.outcome(store, found.matches.df.select("id", "item_id", "containment"), needs)

    return attempt(task.request.new_store, work)


def find_clean(task: Containment, *, persist: bool = True) -> Outcome:
    """The rows with no match. The outcome's `rows` lists the others, each with its best."""

    def work(store: Store) -> Outcome:
        found = _find(task, store, with_rows=True)
        rows = Rows.of(store, found.corpus, store.stage("list removed", lambda: _best(found.matches.df)))
        found.counts.update(removed=rows.removals.rows, kept=found.counts["rows"] - rows.removals.rows)
        cause = "An item may be a stock phrase, or the items may be these very rows; read a few matches"
        found.warnings.extend(nearly_all_go(found.counts["rows"], rows.removals.rows, cause))
        if not persist:
            return found.outcome(
                store, rows.kept(), [*rows.needs, found.matches.persisted, found.items.persisted], rows
            )
        return found.outcome(
            store, *rows.persisted(store, rows.kept(), found.counts["kept"], task.request.snapshot), rows
        )

    return attempt(task.request.new_store, work)


def _best(matches: DataFrame) -> DataFrame:
    best = matches.groupBy("id").agg(
        F.min(F.struct((-F.col("containment")).alias("less"), "file", "item_id")).alias("best")
    )
    names = {"items_file": F.col("best.file"), "item_id": F.col("best.item_id"), "containment": -F.col("best.less")}
    return best.select("id", *(value.alias(name) for name, value in names.items()))


def _find(task: Containment, store: Store, with_rows: bool) -> ItemMatches:
    request, settings = task.request, task.request.settings
    if isinstance(store, FolderStore):
        store.enter_fresh()
    corpus = task.corpus()
    with store.step("read items"):
        items = Items.of(task.lists, request, corpus, store)
    corpus.freeze(store, wanted=request.snapshot if with_rows else bool(request.snapshot), all_columns=with_rows)
    shingling = Shingling(settings.shingling, settings.threshold, task.min_tokens)
    if items.has_lines:
        with store.step("read items"):
            shingling = shingling.with_lines_of(items)
    search = Sifting(store, corpus, items, shingling)
    passed, *others = search.at_once() if 8 * items.shingles <= store.limits.item_bytes else search.by_filters()
    scan.refuse_null_ids(passed, corpus)
    matches = search.as_rows(passed, others or [passed])
    totals = {name: sum(one[name] for one in search.tallies.values()) for name in ("items", "too_short")}
    counts = {"rows": scan.ROWS.of(passed), **totals, "matches": matches.rows}
    chosen = {name: value for name, value in settings.as_dict().items() if name in ("threshold", "shingle", "roles")}
    if settings.join_columns:
        chosen["join_columns"] = True
    about = {
        "settings": {**chosen, "min_tokens": task.min_tokens, **request.on_groups},
        "items_files": search.tallies,
        "kernels": scan.kernels_of(passed),
    }
    return ItemMatches(corpus, items, shingling, matches, counts=counts, about=about, warnings=search.warnings())
