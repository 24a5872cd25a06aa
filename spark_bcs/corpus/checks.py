"""Refusing sources whose types can be compared, and whose values or roles cannot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from spark_bcs.corpus.source import Source
from spark_bcs.errors import InputError
from spark_bcs.kernels.text.chat import checked_roles
from spark_bcs.values import conversations


def check_values(inputs: Sequence[Source], others: Sequence[Source] = (), of_index: Mapping[str, Any] = {}) -> None:
    """Refuses what the types alone do not show. `others` are compared with the `inputs`, such as a reference.

    `of_index` has the key "roles" if they meet an index of conversations.
    """
    for source in (*inputs, *others):
        source.refuse_unfit_values()
    require_roles(inputs, others, of_index)


def require_roles(inputs: Sequence[Source], others: Sequence[Source] = (), of_index: Mapping[str, Any] = {}) -> None:
    """Each of the chosen roles must occur in some input, and one of them in each of the others."""
    roles, stored = inputs[0].roles, checked_roles(of_index.get("roles"))
    sides = [[source for source in inputs if source.chats], *([source] for source in others if source.chats)]
    sides = [side for side in sides if side]
    if sides and "roles" in of_index and roles != stored:
        given, built = (list(one) if one else None for one in (roles, stored))
        raise InputError(
            f"roles is {given}, and the index was built with {built}; pass roles={built}, or build another"
        )
    if roles and not sides and roles != stored:
        raise InputError("roles picks turns of a conversation, and no compared column is one; leave it out")
    for side in sides if roles != stored or roles is None else ():
        require_turns(side, of_each_role=side is sides[0])


def require_turns(sources: Sequence[Source], *, of_each_role: bool) -> None:
    """In the conversations of these sources, taken together."""
    roles, chats = sources[0].roles, [part for source in sources for part in source.chats]
    if chats and (roles is not None or any(conversations.has_maps(part.kind) for part in chats)):
        each = (conversations.roles_in(source.frame, [part[:2] for part in source.chats]) for source in sources)
        found = sources[0].engine.union(each)
        conversations.require_roles(found, [part.name for part in chats], roles, each=of_each_role)
