"""The columns of a key that hold JSON. Anybody with SQL can spoil them, so each reader raises one of SPOILT."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from sidecar.core.addresses import Ranges, compile_ranges
from sidecar.core.limits import MAX_AMOUNT, Limit, check_window
from sidecar.store.driver import as_json

SPOILT = (ValueError, TypeError, OverflowError, RecursionError)
_SHARED_UP_TO = 1000  # characters. Keys mostly repeat short values, so they share one parsed copy


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")


def _parsed(text: str, kind: type) -> Any:
    value = json.loads(text, parse_constant=_refuse) if isinstance(text, str) else None
    if not isinstance(value, kind):
        raise ValueError(f"not a JSON {'array' if kind is list else 'object'}")
    if "\\" in text or kind is dict:
        as_json(value)  # which refuses lone surrogates and deep nesting, as every answer would
    return value


@lru_cache(maxsize=1024)
def _strings(text: str) -> tuple[str, ...]:
    return tuple(map(str, _parsed(text, list)))


@lru_cache(maxsize=256)
def read_ranges(text: str) -> Ranges:
    return compile_ranges(map(str, _parsed(text, list)))


def read_strings(text: str) -> tuple[str, ...]:
    return (_strings if len(text) <= _SHARED_UP_TO else _strings.__wrapped__)(text)


def read_networks(text: str) -> tuple[str, ...]:
    read_ranges(text)
    return read_strings(text)


def _limit(amount: Any, window: Any) -> Limit:
    if not 0 <= int(amount) <= MAX_AMOUNT:
        raise ValueError(f"a limit runs from 0 to {MAX_AMOUNT}")
    return Limit(int(amount), check_window(window))


@lru_cache(maxsize=1024)
def read_limits(text: str) -> tuple[Limit, ...]:
    return tuple(dict.fromkeys(_limit(*stored) for stored in _parsed(text, list)))


def write_limits(limits: Iterable[Limit]) -> str:
    return as_json([limit[:2] for limit in limits])


def read_object(text: str) -> dict[str, Any]:
    return {} if text == "{}" else dict(_parsed(text, dict))
