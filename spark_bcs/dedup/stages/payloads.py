"""What the stages send each other, in the order in which it is made. A *row* is a number from `sketch.numbered`."""

from __future__ import annotations

import numpy as np

from spark_bcs.engine.flows.messages import Lists, Numbers, Payload, Values


class Identities(Payload):
    """What tells whether two rows are copies, or have one id."""

    row = Numbers()
    id_hash = Numbers()
    reference = Numbers()  # whether the row is the reference's
    size = Numbers()  # of its set
    fingerprint = Numbers()  # these two hash the whole set, and the first also its group
    fingerprint_2 = Numbers()


class Keys(Payload):
    """Rows that share a key may be similar."""

    row = Numbers()
    reference = Numbers()
    size = Numbers()
    keys = Lists(np.uint64)
    leading = Numbers(optional=True)  # for containment: how many of the keys are probes
    screens = Lists(np.uint64, optional=True)  # one for each key; see `kernels.stored.screens`


class _Described(Payload):
    row = Numbers()
    id = Values()
    id_hash = Numbers()
    reference = Numbers()
    size = Numbers()
    bytes = Numbers()  # of the value
    # See `corpus.order` for the first three.
    protected = Numbers(optional=True)
    precedence = Numbers(optional=True)
    length = Numbers(optional=True)
    place = Numbers(optional=True)  # where an index has the row's set
    group_hash = Numbers(optional=True)


class RowSketches(_Described):
    fingerprint = Numbers()
    sketch = Lists(np.uint64)


class Fingerprints(Payload):
    """Of a set that is not empty, and of its side."""

    row = Numbers()
    first = Numbers()
    second = Numbers()


class Copies(Payload):
    """Each row that has the same set as another, and the first such row."""

    row = Numbers()
    original = Numbers()


class CopyBitmaps(Payload):
    """For each page, a bit for each row: whether it is a copy of an earlier one."""

    page = Numbers()
    bits = Values()


class KeyEntries(Payload):
    """Those of a page's keys that go to one partition. See `buckets.entries`."""

    page = Numbers()
    entries = Lists(np.int64)
    screens = Lists(np.uint64, optional=True)


class BucketPlaces(Payload):
    """A row's place in a bucket that may have a match. `word` has the bucket's name and flags."""

    row = Numbers()
    word = Numbers()


class Members(_Described):
    """The *candidates*: the rows that share a key or a whole set with another."""

    original = Numbers()


class SetsInBuckets(Payload):
    """The candidates' distinct sets, each under its original's row. From here on, all copies of a set cost one row."""

    row = Numbers()
    id_hash = Numbers()
    size = Numbers()
    fingerprint = Numbers()
    sketch = Lists(np.uint64)
    buckets = Lists(np.int64)  # see `BucketPlaces.word`


class SetsToLink(Payload):
    """A set with those of its buckets that one task has. The sketch is null unless it is compared there."""

    row = Numbers()
    size = Numbers()
    sketch = Lists(np.uint64)
    buckets = Lists(np.int64)


class CrowdedRows(Payload):
    """Those whose buckets are too large and too mixed to compare."""

    row = Numbers()


class CrowdedIds(Payload):
    id_hash = Numbers()
    row = Numbers()
    reference = Numbers()


class Priorities(Payload):
    """See `corpus.order.priorities`."""

    row = Numbers()
    priority = Numbers()


class Roots(Payload):
    row = Numbers()
    component = Numbers()  # its smallest row


class ComponentMembers(Members):
    component = Numbers()
    priority = Numbers()


class Survivors(Payload):
    """Rows of a sliced component that no active row has removed."""

    component = Numbers()
    row = Numbers()


class _Assigned(Payload):
    set = Numbers()  # the original's row
    reference = Numbers()
    home = Numbers()  # the address of the component's first slice
    slices = Numbers()
    active = Numbers()  # whether it goes to every slice


class AssignedRows(_Assigned):
    """The rows to resolve, each with its component's tasks."""

    row = Numbers()
    id = Values()
    bytes = Numbers()
    protected = Numbers()
    component = Numbers()
    position = Numbers()  # it grows in keep order


class AssignedSets(_Assigned):
    """The distinct sets of those rows."""

    read = Numbers()  # whether its elements are needed, so that its value is read again
    id_hash = Numbers()
    place = Numbers(optional=True)


class DeliveredRows(Payload):
    """`AssignedRows`, as the task of one slice gets them."""

    row = Numbers()
    set = Numbers()
    reference = Numbers()
    id = Values()
    bytes = Numbers()
    protected = Numbers()
    component = Numbers()
    position = Numbers()
    active = Numbers()
    sliced = Numbers()  # whether the component has other slices
    reports = Numbers()  # whether this slice is the one to give the row's verdict


class DeliveredSets(SetsInBuckets):
    read = Numbers()
