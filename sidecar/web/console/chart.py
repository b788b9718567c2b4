"""Usage over time, as stacked bars."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from sidecar.core.errors import Code
from sidecar.core.times import DAY, HOUR, to_datetime

Period = Literal["24h", "7d", "30d"]

_BARS = {"24h": (24, HOUR), "7d": (28, 6 * HOUR), "30d": (30, DAY)}  # how many, and how long each is
_KINDS = ("allowed", "limited", "refused")
_THINNEST = 1.2  # percent, so that a few refusals show among many requests


@dataclass(frozen=True)
class Bar:
    label: str
    counts: Counter[str]  # by decision code
    pieces: list[tuple[str, float, float]]  # kind, top and height, in percent


@dataclass(frozen=True)
class Chart:
    bars: list[Bar]
    top: int
    totals: list[tuple[str, str, int]]  # kind, code and count


def _kind(code: str) -> str:
    return "allowed" if code == Code.VALID else "limited" if code == Code.RATE_LIMITED else "refused"


def _round_up(most: int) -> int:
    """To a round number whose half is whole too."""
    unit = 10 ** (len(str(most)) - 1)
    return int(next(step * unit for step in (1, 2, 4, 6, 8, 10) if step * unit >= max(most, 2)))


def _pieces(counts: Counter[str], top: int) -> list[tuple[str, float, float]]:
    pieces, floor = [], 100.0
    for kind in _KINDS:
        if count := sum(count for code, count in counts.items() if _kind(code) == kind):
            height = max(100 * count / top, _THINNEST)
            floor -= height
            pieces.append((kind, round(floor, 2), round(height, 2)))
    return pieces


def start_of(period: Period, now: int) -> int:
    count, length = _BARS[period]
    return now - now % length - (count - 1) * length


def draw(hours: Mapping[int, Mapping[str, int]], period: Period, now: int) -> Chart:
    return draw_bars(hours, start_of(period, now), *_BARS[period])


def draw_bars(hours: Mapping[int, Mapping[str, int]], start: int, count: int, length: int) -> Chart:
    buckets: list[Counter[str]] = [Counter() for _ in range(count)]
    for hour, counts in hours.items():
        if hour >= start:  # another replica's clock may be ahead, so the last bar is open-ended
            buckets[min((hour - start) // length, count - 1)].update(counts)
    top = _round_up(max(bucket.total() for bucket in buckets))
    bars = []
    for index, bucket in enumerate(buckets):
        begins = to_datetime(start + index * length)
        label = f"{begins:%b} {begins.day}" + (f", {begins:%H:%M}" if length < DAY else "")
        bars.append(Bar(label, bucket, _pieces(bucket, top)))
    totals = [(_kind(code), code, total) for code, total in sum(buckets, Counter[str]()).most_common()]
    return Chart(bars, top, sorted(totals, key=lambda entry: _KINDS.index(entry[0])))
