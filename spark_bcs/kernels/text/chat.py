"""A conversation, from Python values: as fields, or as one text. engine/values.py has the latter in Spark's terms."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Optional

from spark_bcs.errors import InputError

Roles = Optional[tuple[str, ...]]
# A turn's fields: who speaks, and what is said.
TURN_FIELDS = (("role", "content"), ("from", "value"))
SYNONYMS = {"human": "user", "gpt": "assistant", "model": "assistant", "developer": "system"}
HASH_DIGITS = 16
WHOLE_TURN = "_bcs_turn"  # a turn's JSON, for turns that no one type holds

# The fields beside those of the roles. A role's name is in lower case.
TOOL_CALLS, MEDIA = "Tool calls", "Media"
EQUAL_FIELDS = ("system", MEDIA)
# Keys of a turn or of a part, by what they hold. Any other is hashed.
_TEXT_KEYS = {"content", "value", "text", "thinking", "reasoning", "reasoning_content", "refusal", "summary"}
_TEXT_KEYS |= {"output", "source", "data", "title", "context"}
_CALL_KEYS = {"tool_calls", "function_call"}
_IGNORED_KEYS = {"role", "from", "type", "id", "index", "signature", "cache_control", "media_type"}
_IGNORED_KEYS |= {"timestamp", "time", "created", "created_at"}
_IGNORED_KEYS |= {"call_id", "tool_call_id", "tool_use_id", "message_id", "parent_id", "turn_id"}
# The types of a part.
_TEXT_TYPES = {"text", "input_text", "output_text", "summary_text", "thinking", "reasoning", "refusal", "content"}
_TEXT_TYPES |= {"document", "tool_result", "function_call_output"}
_CALL_TYPES = {"tool_use", "tool_call", "function", "function_call"}


def checked_roles(roles: object) -> Roles:
    if roles is None:
        return None
    names = [roles] if isinstance(roles, str) else list(roles) if isinstance(roles, Iterable) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f'roles is {roles!r}; give a list of names, such as ["user"]')
    return tuple(sorted({_usual(name.strip()) for name in names}))


def _usual(role: str) -> str:
    return SYNONYMS.get(role.lower(), role.lower())


def spoken(turn: Any) -> tuple[str | None, str | None]:
    """A turn's role and text. A map comes from pandas as a list of pairs."""
    fields = {} if turn is None else dict(turn)
    role, content = (next((fields[n] for n in names if fields.get(n) is not None), None) for names in zip(*TURN_FIELDS))
    return role if isinstance(role, str) else None, _text_of(content)


def _text_of(content: Any) -> str | None:
    if content is None or isinstance(content, str):
        return content
    if isinstance(content, Mapping):
        said = content.get("text")
        if said is None and content.get("type") == "text":
            said = content.get("value")
        return said if isinstance(said, str) else None
    if not isinstance(content, Iterable):
        return str(content)
    return "\n".join(filter(None, map(_text_of, content)))


def text_of(turns: Iterable[Any], roles: Roles, *, system_as_text: bool = False) -> str:
    """A conversation as one text. A system prompt is one token, its hash, so that it does not outweigh the rest."""
    texts = []
    for role, text in map(spoken, turns):
        role = role and _usual(role)
        if text and (roles is None or role in roles):
            is_hashed = role == "system" and not system_as_text
            texts.append(hashlib.sha256(text.encode()).hexdigest()[:HASH_DIGITS] if is_hashed else text)
    return "\n".join(texts)


def fields(turns: Iterable[Any]) -> dict[str, str]:
    """The text of each field, by name. `turns` are parsed JSON."""
    found: dict[str, list[str]] = {}
    for name, text in pieces(turns):
        found.setdefault(name, []).append(text)
    return {name: "\n".join(texts) for name, texts in found.items()}


def pieces(turns: Iterable[Any]) -> Iterator[tuple[str, str]]:
    """All that the turns hold, in order, each piece with the name of its field."""
    for turn in filter(None, turns):
        whole = json.loads(turn[WHOLE_TURN]) if WHOLE_TURN in turn else turn
        role = whole.get("role") or whole.get("from")
        yield from _pieces_of_object(whole, _usual(role) if isinstance(role, str) else "unknown")


def _pieces_of_object(turn_or_part: dict[str, Any], role: str) -> Iterator[tuple[str, str]]:
    """Keys go in the order of their names, since a struct's order is that of whichever row came first."""
    for key, value in sorted(turn_or_part.items()):
        if key in _IGNORED_KEYS or _is_empty(value):
            continue
        if key in _TEXT_KEYS:
            yield from _pieces_of_content(value, role)
        elif key in _CALL_KEYS:
            calls = _parsed(value)
            yield from ((TOOL_CALLS, _call_text(call)) for call in (calls if isinstance(calls, list) else [calls]))
        else:
            yield MEDIA, _digest({key: value})


def _pieces_of_content(content: Any, role: str) -> Iterator[tuple[str, str]]:
    if isinstance(content, list):
        for part in content:
            if not _is_empty(part):
                yield from _pieces_of_content(part, role)
    elif not isinstance(content, dict):
        yield role, str(content)
    elif not isinstance(content.get("type"), str):
        is_text = content.get("text") is not None
        yield from _pieces_of_object(content, role) if is_text else [(MEDIA, _digest(content))]
    elif content["type"] in _TEXT_TYPES:
        yield from _pieces_of_object(content, role)
    elif content["type"] in _CALL_TYPES:
        yield TOOL_CALLS, _call_text(content)
    else:
        yield MEDIA, _digest(content)


def _call_text(call: Any) -> str:
    """The name and the arguments, whether those are an object or its JSON."""
    if not isinstance(call, dict):
        return str(call)
    inner = call["function"] if isinstance(call.get("function"), dict) else call
    rest = (value for key, value in sorted(inner.items()) if key != "name" and key not in _IGNORED_KEYS)
    return " ".join([str(inner.get("name")), *(_words(_parsed(value)) for value in rest if value is not None)])


def _words(value: Any) -> str:
    """As JSON, but with strings as they are: an escaped line break would join the letter n to the next word."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_words(one)}" for key, one in sorted(value.items()) if one is not None) + "}"
    return "[" + ", ".join(map(_words, value)) + "]" if isinstance(value, list) else str(value)


def _parsed(value: Any) -> Any:
    if isinstance(value, str):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(value)
    return value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_without_nulls(value), sort_keys=True).encode()).hexdigest()


def _without_nulls(value: Any) -> Any:
    """A struct has null for each key that only other rows have."""
    if isinstance(value, dict):
        return {key: _without_nulls(one) for key, one in value.items() if one is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _is_empty(value: Any) -> bool:
    return value is None or value in ("", [], {})
