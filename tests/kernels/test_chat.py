"""Every part of a turn counts in some field."""

import pytest

from spark_bcs.kernels.text import chat

CALL = {"id": "c1", "type": "function", "function": {"name": "shell", "arguments": '{"cmd": "ls\\nrm", "id": 5}'}}


def user(*parts, **more):
    return [{"role": "user", "content": list(parts), **more}]


def test_each_role_has_its_text_and_the_calls_have_their_own():
    turns = [
        {"role": "developer", "content": "Be brief"},
        {"from": "human", "value": "List it"},
        {"role": "Model", "content": None, "reasoning_content": "Easy", "tool_calls": [CALL]},
        {"role": "tool", "tool_call_id": "c1", "content": "a.txt"},
        {"role": "assistant", "content": [{"type": "thinking", "thinking": "So", "signature": "x"}, "Done"]},
        *user({"type": "tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": "b.txt"}]}),
        *user({"type": "document", "source": {"type": "text", "media_type": "text/plain", "data": "A letter"}}),
        None,
    ]
    assert chat.fields(turns) == {
        "system": "Be brief",
        "user": "List it\nb.txt\nA letter",
        "assistant": "Easy\nSo\nDone",
        "tool": "a.txt",
        chat.TOOL_CALLS: "shell {cmd: ls\nrm, id: 5}",
    }


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (
            user(tool_calls=[CALL]),
            user({"type": "tool_use", "id": "z", "name": "shell", "input": {"id": 5, "cmd": "ls\nrm"}}),
        ),
        (user({"type": "text", "value": "Hi"}, timestamp=1, id="a"), user({"text": "Hi", "image": None}, timestamp=2)),
        (user({"type": "image", "url": "a", "text": None}), user({"url": "a", "type": "image"})),
    ],
)
def test_spelling_ids_and_times_do_not_count(one, other):
    assert chat.fields(one) == chat.fields(other)


@pytest.mark.parametrize(
    "turns",
    [
        lambda value: user({"type": "image_url", "image_url": {"url": value}}),
        lambda value: user({"type": "image", "value": value}),
        lambda value: user({"type": "document", "source": {"type": "base64", "data": value}}),
        lambda value: user({"type": "input_file", "file_id": value}),
        lambda value: user({"id": value}),
        lambda value: user("Hi", images=[value]),
        lambda value: user("Hi", name=value),
    ],
)
def test_anything_else_must_be_equal(turns):
    assert chat.fields(turns("a"))[chat.MEDIA] != chat.fields(turns("b"))[chat.MEDIA]
