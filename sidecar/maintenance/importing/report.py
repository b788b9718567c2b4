"""What an import found. Problems never quote a cell: in a row that has slipped, any cell may hold a secret."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from sidecar.cache.changes import Propagation
from sidecar.core.pepper import Scheme

_MOST_PROBLEMS = 100
_MOST_NAMED = 20


class Problem(NamedTuple):
    line: int | None
    record: int | None  # in JSON, where one line may hold many
    column: str | None
    message: str

    def __str__(self) -> str:
        parts = (("line", self.line), ("record", self.record), ("column", self.column))
        where = ", ".join(f"{name} {value}" for name, value in parts if value is not None)
        return f"{where}: {self.message}" if where else self.message


class Unreadable(Exception):
    """The rest of the file cannot be read."""

    def __init__(self, line: int | None, message: str, column: str | None = None) -> None:
        super().__init__(message)
        self.problem = Problem(line, None, column, message)


class Caution(StrEnum):
    """Something that rows were taken to mean, which the operator should check."""

    TAKEN_AS_HASHED = (
        "Rows whose key column was taken to hold SHA-256 hashes: {:,}. "
        "If it holds the keys themselves, use --scheme raw."
    )
    BLANK_STATE = "Rows with an empty status or enabled cell, taken as active: {:,}."
    OWN_TENANT = "Rows that name a tenant of their own, which they keep in spite of --tenant: {:,}."
    ID_HELD_SECRET = "Rows whose id held the key or its hash, and was not kept whole: {:,}."
    EITHER_SECRET = (
        "Keys that may be hashed with KEY_HASH_SECRET or KEY_HASH_SECRET_NEW: {:,}. "
        "Keep both set on every replica until they have been used."
    )


@dataclass
class Report:
    rows: int = 0
    present: int = 0
    schemes: Counter[str] = field(default_factory=Counter)  # of the new keys
    statuses: Counter[str] = field(default_factory=Counter)
    ignored: dict[str, None] = field(default_factory=dict)
    cautions: Counter[Caution] = field(default_factory=Counter)
    more_open_here: list[str] = field(default_factory=list)  # ids
    problems: list[Problem] = field(default_factory=list)
    problem_count: int = 0
    propagation: Propagation | None = None

    def add(self, problem: Problem) -> None:
        self.problem_count += 1
        if len(self.problems) < _MOST_PROBLEMS:
            self.problems.append(problem)

    def notes(self) -> list[str]:
        notes = [caution.format(count) for caution, count in self.cautions.items()]
        if foreign := self.schemes.total() - self.schemes[Scheme.SHA256]:
            notes.append(
                f"Keys that need the raw key once, and are then upgraded to our own hash: {foreign:,}. "
                "Until then, a caller that sends only hashedKey does not find them."
            )
        if ids := self.more_open_here:
            named = ", ".join(ids[:_MOST_NAMED]) + (", ..." if len(ids) > _MOST_NAMED else "")
            notes.append(
                f"Keys that the file has as revoked or disabled, and the store does not: {len(ids):,} ({named}). "
                "An import never changes a stored key: use `sidecar keys revoke` or `disable`."
            )
        return notes
