"""A conversation, from Python values: as fields, as one text, or as all the text that it holds."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Optional

from spark_bcs.errors import InputError

Roles = Optional[tuple[str, ...]]
# A turn's fields: who speaks, and what is said.
TURN_FIELDS = (("role", "content"), ("from", "value"), ("role", "parts"))
SYNONYMS = {"human": "user", "gpt": "assistant", "model": "assistant", "developer": "system"}
HASH_DIGITS = 16
WHOLE_TURN = "_bcs_turn"  # a turn's JSON, for turns that no one type holds

# The fields beside those of the roles. A role's name is in lower case.
TOOL_CALLS, MEDIA = "Tool calls", "Media"
EQUAL_FIELDS = ("system", MEDIA)
# The role of an item that has none, by how its type ends. OpenAI's Responses API has such items.
ITEM_ROLES = {"_call": "assistant", "reasoning": "assistant", "_output": "tool"}
_LONGEST_WORD = 200  # a longer one in ASCII is a file in Base64


class Rules(NamedTuple):
    """Where the pieces of a turn go. A key or a type that is not named here is hashed, as media.

    The rules are part of an index's format, so a change to them needs a new set.
    """

    text_keys: frozenset[str]
    call_keys: frozenset[str]
    ignored_keys: frozenset[str]
    text_types: frozenset[str]
    call_types: frozenset[str]
    text_endings: tuple[str, ...] = ()  # of further types
    call_endings: tuple[str, ...] = ()
    ignored_types: frozenset[str] = frozenset()
    result_keys: frozenset[str] = frozenset()  # these hold a tool's name and its result
    telling_keys: frozenset[str] = frozenset({"text"})  # a part that has no type is read if it has one of these
    has_items: bool = False  # a turn with no role is read as a part


FIRST_RULES = Rules(
    text_keys=frozenset(
        {"content", "value", "text", "thinking", "reasoning", "reasoning_content", "refusal", "summary"}
        | {"output", "source", "data", "title", "context"}
    ),
    call_keys=frozenset({"tool_calls", "function_call"}),
    ignored_keys=frozenset(
        {"role", "from", "type", "id", "index", "signature", "cache_control", "media_type"}
        | {"timestamp", "time", "created", "created_at"}
        | {"call_id", "tool_call_id", "tool_use_id", "message_id", "parent_id", "turn_id"}
    ),
    text_types=frozenset(
        {"text", "input_text", "output_text", "summary_text", "thinking", "reasoning", "refusal", "content"}
        | {"document", "tool_result", "function_call_output"}
    ),
    call_types=frozenset({"tool_use", "tool_call", "function", "function_call"}),
)
_ENCRYPTED_KEYS = {"encrypted_content", "encrypted_index", "thoughtSignature", "thought_signature"}
RULES = FIRST_RULES._replace(
    text_keys=FIRST_RULES.text_keys | {"parts"},
    call_keys=FIRST_RULES.call_keys | {"functionCall"},
    ignored_keys=FIRST_RULES.ignored_keys | _ENCRYPTED_KEYS,
    text_endings=("_text", "_result", "_output"),
    call_endings=("_call", "_tool_use"),
    ignored_types=frozenset({"redacted_thinking"}),
    result_keys=frozenset({"functionResponse", "function_response"}),
    telling_keys=frozenset({"text", "functionCall", "function_call", "functionResponse", "function_response"}),
    has_items=True,
)


def checked_roles(roles: object) -> Roles:
    if roles is None:
        return None
    names = [roles] if isinstance(roles, str) else list(roles) if isinstance(roles, Iterable) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f'roles is {roles!r}; give a list of names, such as ["user"]')
    return tuple(sorted({_usual(name.strip()) for name in names}))


def _usual(role: str) -> str:
    return SYNONYMS.get(role.lower(), role.lower())


def is_turn_as_json(text: str) -> bool:
    """As Hugging Face stores turns that differ in their keys."""
    turn = _parsed(text) if text.lstrip().startswith("{") else None
    return isinstance(turn, dict) and any(role in turn and content in turn for role, content in TURN_FIELDS)


def _whole(turn: dict[str, Any]) -> dict[str, Any]:
    whole = _parsed(turn[WHOLE_TURN]) if WHOLE_TURN in turn else turn
    return whole if isinstance(whole, dict) else {"content": whole}


def _role_of_item(item: dict[str, Any]) -> str | None:
    return next((role for ending, role in ITEM_ROLES.items() if str(item.get("type")).endswith(ending)), None)


def spoken(turn: Any) -> tuple[str | None, str | None]:
    """A turn's role and text. A map comes from pandas as a list of pairs."""
    fields = {} if turn is None else _whole(dict(turn))
    role, content = (next((fields[n] for n in names if fields.get(n) is not None), None) for names in zip(*TURN_FIELDS))
    return role if isinstance(role, str) else _role_of_item(fields), _text_of(content)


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


def fields(turns: Iterable[Any], rules: Rules = RULES) -> dict[str, str]:
    """The text of each field, by name. `turns` are parsed JSON."""
    found: dict[str, list[str]] = {}
    for name, piece in _pieces(turns, rules):
        found.setdefault(name, []).append(_digest(piece, rules) if name == MEDIA else piece)
    return {name: "\n".join(texts) for name, texts in found.items()}


def searched(turns: Iterable[Any]) -> tuple[list[tuple[str, str]], list[str]]:
    """For containment: the texts of the fields, in order and with their names; and any text that lies deeper.

    That is inside the parts that count as media, or escaped in a text that is itself JSON.
    """
    texts: list[tuple[str, str]] = []
    deeper: list[str] = []
    for name, piece in _pieces(turns, RULES):
        if name == MEDIA:
            deeper += _strings_in(piece)
            continue
        texts.append((name, piece))
        if "\\" in piece and not isinstance(parsed := _parsed(piece), str):
            deeper += _strings_in(parsed)
    return texts, deeper


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        value = _parsed(value)
    if isinstance(value, (dict, list)):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _strings_in(inner)
    elif isinstance(value, str) and (len(value) <= _LONGEST_WORD or " " in value or not value.isascii()):
        yield value


def _pieces(turns: Iterable[Any], rules: Rules) -> Iterator[tuple[str, Any]]:
    """All that the turns hold, in order, each with the name of its field. Media are values, and the rest texts."""
    for turn in map(_whole, filter(None, turns)):
        role = turn.get("role") or turn.get("from")
        if role is None and rules.has_items and isinstance(turn.get("type"), str):
            yield from _pieces_of_content(turn, _role_of_item(turn) or "unknown", rules)
        else:
            yield from _pieces_of_object(turn, _usual(role) if isinstance(role, str) else "unknown", rules)


def _pieces_of_object(turn_or_part: dict[str, Any], role: str, rules: Rules) -> Iterator[tuple[str, Any]]:
    """Keys go in the order of their names, since a struct's order is that of whichever row came first."""
    for key, value in sorted(turn_or_part.items()):
        if key in rules.ignored_keys or _is_empty(value):
            continue
        if key in rules.text_keys:
            yield from _pieces_of_content(value, role, rules)
        elif key in rules.call_keys:
            calls = _parsed(value)
            for call in calls if isinstance(calls, list) else [calls]:
                yield TOOL_CALLS, _call_text(call, rules)
        elif key in rules.result_keys:
            yield role, _call_text(_parsed(value), rules)
        else:
            yield MEDIA, {key: value}


def _pieces_of_content(content: Any, role: str, rules: Rules) -> Iterator[tuple[str, Any]]:
    if isinstance(content, list):
        for part in content:
            if not _is_empty(part):
                yield from _pieces_of_content(part, role, rules)
    elif not isinstance(content, dict):
        yield role, str(content)
    elif not isinstance(kind := content.get("type"), str):
        is_known = any(content.get(key) is not None for key in rules.telling_keys)
        yield from _pieces_of_object(content, role, rules) if is_known else [(MEDIA, content)]
    elif kind in rules.text_types or kind.endswith(rules.text_endings):
        yield from _pieces_of_object(content, role, rules)
    elif kind in rules.call_types or kind.endswith(rules.call_endings):
        yield TOOL_CALLS, _call_text(content, rules)
    elif kind not in rules.ignored_types:
        yield MEDIA, content


def _call_text(call: Any, rules: Rules) -> str:
    """The name and the arguments, whether those are an object or its JSON. A built-in tool's type is its name."""
    if not isinstance(call, dict):
        return str(call)
    inner = call["function"] if isinstance(call.get("function"), dict) else call
    is_built_in = inner.get("name") is None and str(inner.get("type")).endswith(rules.call_endings)
    rest = (value for key, value in sorted(inner.items()) if key != "name" and key not in rules.ignored_keys)
    name = inner["type"] if is_built_in else inner.get("name")
    return " ".join([str(name), *(_words(_parsed(value)) for value in rest if value is not None)])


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


def _digest(value: Any, rules: Rules) -> str:
    telling = _without(value, rules.ignored_keys & _ENCRYPTED_KEYS)
    return hashlib.sha256(json.dumps(telling, sort_keys=True).encode()).hexdigest()


def _without(value: Any, keys: frozenset[str]) -> Any:
    """Without those keys, and without nulls: a struct has null for each key that only other rows have."""
    if isinstance(value, dict):
        return {key: _without(one, keys) for key, one in value.items() if one is not None and key not in keys}
    return [_without(one, keys) for one in value] if isinstance(value, list) else value


def _is_empty(value: Any) -> bool:
    return value is None or value in ("", [], {})
