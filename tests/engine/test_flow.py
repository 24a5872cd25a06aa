import numpy as np
import pyarrow as pa
import pytest

from spark_bcs.engine.flows import flow
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store


@pytest.mark.parametrize("width", [1, 70_000])
def test_each_part_gets_its_rows_in_order_whatever_their_size(spark, width):
    def send(batches):
        for batch in batches:
            for ids in np.array_split(flow.numbers(batch, "id"), 4):
                cells = pa.array([str(one).encode() * width for one in ids], pa.binary())
                yield flow.Message("sent", flow.table_of(id=ids, cell=cells), ids * 5)

    def receive(inbox):
        yield from (flow.Message("received", table) for table in inbox.values())

    store = Store(engine_of(spark), Limits(), lambda name: None)
    rows = flow.of_rows(store, "rows", spark.range(0, 40, 1, 1)).map(lambda some: send(flow.tables(some)))
    found = [table.to_pydict() for table in flow.tables(flow.collected(flow.exchange(3, receive, rows).messages()))]
    store.free_all_but()
    assert sorted(table["id"] for table in found) == [list(range(first, 40, 3)) for first in range(3)]
    assert all(table["cell"] == [str(one).encode() * width for one in table["id"]] for table in found)
