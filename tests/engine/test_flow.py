import numpy as np
import pyarrow as pa
import pytest

from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Numbers, Payload, Values
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import Store


class Cells(Payload):
    id = Numbers()
    cell = Values(optional=True)


def test_a_payload_has_its_declared_columns_and_no_others():
    assert Cells.picked_from(pa.table({"id": [1], "other": [2]})).table.to_pydict() == {"id": [1]}
    for columns in ({"cell": [1]}, {"id": [1], "other": [2]}):
        with pytest.raises(TypeError, match="Cells has the columns"):
            Cells.of(**columns)


@pytest.mark.parametrize("width", [1, 70_000])
def test_each_partition_gets_its_rows_in_order_whatever_their_size(spark, width):
    def send(messages):
        for rows in Cells.among(messages):
            for ids in np.array_split(rows.id, 4):
                cells = pa.array([str(one).encode() * width for one in ids], pa.binary())
                yield Cells.of(id=ids, cell=cells).message(ids * 5)

    def receive(inbox):
        yield Cells.taken_from(inbox).message()

    store = Store(engine_of(spark), Limits(), lambda name: None)
    rows = flow.of_rows(store, Cells, spark.range(0, 40, 1, 1)).map(send)
    found = [table.to_pydict() for table in flow.tables(flow.collected(flow.exchange(3, receive, rows).messages()))]
    store.free_all_but()
    assert sorted(table["id"] for table in found) == [list(range(first, 40, 3)) for first in range(3)]
    assert all(table["cell"] == [str(one).encode() * width for one in table["id"]] for table in found)
