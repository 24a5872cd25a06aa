"""The public corpus functions. Each is the one for Spark DataFrames, with the way its result becomes another kind."""

from __future__ import annotations

from spark_bcs.dedup import api as dedup
from spark_bcs.frames.calls import as_list, as_rows, as_trimmed_rows, for_any_frame
from spark_bcs.search import api as search
from spark_bcs.trimming import api as trimming

deduplicate = for_any_frame(dedup.deduplicate, as_rows)
find_duplicates = for_any_frame(dedup.find_duplicates, as_list(id="df", duplicate_of="df"))
sweep = for_any_frame(dedup.sweep, as_list())
similar_pairs = for_any_frame(dedup.similar_pairs, as_list(id_a="df", id_b="df"))
cluster = for_any_frame(dedup.cluster, as_list(id="df", cluster_id="df"))
split = for_any_frame(dedup.split, as_rows)
trim = for_any_frame(trimming.trim, as_trimmed_rows)
find_repeats = for_any_frame(trimming.find_repeats, as_list(id="df", copy_in="df"))
rank = for_any_frame(search.rank, as_list(query_id="queries", id="df"))
find_contained = for_any_frame(search.find_contained, as_list(id="df", item_id="items"))
decontaminate = for_any_frame(search.decontaminate, as_rows)
