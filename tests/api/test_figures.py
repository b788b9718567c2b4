"""Finding the figures in an application's answer, however it is cut into pieces."""

import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.web.gateway.figures import Figures

PATHS = ("usage.in", "usage.out")
LARGE = json.dumps({"data": ["x" * 1000] * 300, "usage": {"in": 1, "out": 2.5}}).encode()


def found_in(body, size):
    figures = Figures(PATHS)
    for at in range(0, len(body), size):
        figures.feed(body[at : at + size])
    figures.end()
    return [figures.found.get(path) for path in PATHS]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (b'\xef\xbb\xbf {\n "usage": {\n "in": 1, "out": 2}}', [1, 2]),
        (b'{"usage": {"in": 1}}\nbroken\n{"usage": {"in": 3}}\n{"usage": null}\n', [3, None]),
        (b'[{"usage": {"in": 1}}, {"usage": {"in": 2, "out": 0}}]', [2, 0]),
        (b': hi\r\n\r\nevent: a\r\ndata: {"usage":\r\ndata:{"in": 4}}\r\n\r\ndata: {"usage": {"out": 5}}', [4, 5]),
        (b'data: {"text": "\\n\\ndata: {\\"usage\\": {\\"in\\": 0}}", "a": {"usage": {"in": 0}}}\n\n', [None, None]),
        (b'{"text": "\\ud800\xff", "p": NaN, "usage": {"in": 7}}', [7, None]),
        (b'{"usage": {"in": true, "out": "3"}} {"usage": {"in": -1, "out": Infinity}}', [None, None]),
    ],
)
@given(size=st.integers(1, 100))
def test_the_last_figure_at_each_path_is_found(body, expected, size):
    assert found_in(body, size) == expected


@pytest.mark.parametrize("form", [b"%s", b"[%s]", b"data: %s\n\n", b'{"usage": {"in": 9}}\n%s\n'])
def test_a_large_answer_is_read_as_it_passes(form):
    assert found_in(form % LARGE, 10_000) == [1, 3]


@pytest.mark.parametrize("size", [4093, 65_536])
def test_a_long_string_is_not_held(size):
    body = json.dumps({"image": 'é"\\\\"x' * 1_000_000, "usage": {"in": 1, "out": 2}}).encode()
    tracemalloc.start()
    try:
        assert found_in(body, size) == [1, 2]
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
