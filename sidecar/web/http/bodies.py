"""Reading bodies and queries within their size limits, and naming what is wrong with them."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import accumulate
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from pydantic import BaseModel, ValidationError
from starlette.types import Receive

from sidecar.core.errors import Code, Refused, bad_request, refusal
from sidecar.core.fields import first_problem
from sidecar.web.http.headers import Headers

M = TypeVar("M", bound=BaseModel)

MAX_BODY = 256 * 1024
MAX_NESTING = 16
_MOST_FIELDS = 200
_ARRAY, _OBJECT = b"[{"
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_AS_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_SURROGATE = re.compile("[\ud800-\udfff]")


async def read_body(receive: Receive, headers: Headers) -> bytes:
    length = headers.get(b"content-length", b"")
    if len(length) > 5 and int(length) > MAX_BODY:
        raise refusal(Code.BODY_TOO_LARGE)
    body: bytes = b""
    while True:
        message = await receive()
        if message["type"] != "http.request":
            raise bad_request("body", "the connection closed before it ended")
        chunk: bytes = message.get("body", b"")
        body += chunk
        if len(body) > MAX_BODY:
            raise refusal(Code.BODY_TOO_LARGE)
        if not message.get("more_body"):
            return body


def _check_nesting(body: bytes) -> None:
    steps = memoryview(_STRING.sub(b"", body).translate(_AS_STEPS, _NOT_BRACKETS)).cast("b")
    if max(accumulate(steps), default=0) > MAX_NESTING:
        raise bad_request("body", f"JSON may nest at most {MAX_NESTING} deep")


def _texts(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _texts(item, f"{path}[{index}]")
    elif isinstance(value, dict):
        for name, item in value.items():
            yield path, name
            yield from _texts(item, f"{path}.{name[:200]}".lstrip("."))


def _invalid(error: ValidationError, whole: str) -> Refused:
    field, problem = first_problem(error)
    return bad_request(field or whole, problem)


def _invalid_json(error: ValidationError, body: bytes) -> Refused:
    if error.error_count() == 1 and error.errors(include_input=False)[0]["type"] == "json_invalid":
        with suppress(ValueError):  # the standard parser takes lone surrogates, and so can tell where they are
            for path, text in _texts(json.loads(body.decode(errors="surrogatepass")), ""):
                if _SURROGATE.search(text):
                    return bad_request(path or "body", "must not hold lone surrogates")
    return _invalid(error, "body")


@cache
def json_parser(model: type[M]) -> Callable[[bytes], M]:
    """Whatever the Content-Type. No body at all counts as `{}`."""
    model.model_rebuild()
    validate = model.__pydantic_validator__.validate_json

    def parse(body: bytes) -> M:
        if body.count(_OBJECT) + (_ARRAY in body and body.count(_ARRAY)) > MAX_NESTING:
            _check_nesting(body)
        try:
            parsed: M = validate(body or b"{}", strict=True, by_name=False)
        except ValidationError as error:
            raise _invalid_json(error, body) from None
        return parsed

    return parse


def read_pairs(encoded: bytes, whole: str) -> dict[str, str]:
    """A query or a form. `whole` is what to call it in an error."""
    try:
        pairs = parse_qsl(encoded.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MOST_FIELDS)
    except ValueError:
        raise bad_request(whole, f"must be URL-encoded UTF-8, with at most {_MOST_FIELDS} fields") from None
    fields: dict[str, str] = {}
    for name, value in pairs:
        if name in fields:
            raise bad_request(name[:200], "is given more than once")
        fields[name] = value
    return fields


def parse_pairs(model: type[M], encoded: bytes, whole: str) -> M:
    """An empty value counts as not given, which is how forms leave a field out."""
    fields = {name: value for name, value in read_pairs(encoded, whole).items() if value}
    try:
        return model.model_validate(fields, by_name=False)
    except ValidationError as error:
        raise _invalid(error, whole) from None
