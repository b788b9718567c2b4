"""Finding the rules that could match a request, in a time that does not grow with their number."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

ANY, REST = "*", "**"
Steps = Sequence[str]
"""A rule's host and then its segments. Each is a literal or ANY, and the last may be REST."""

_MOST_KEPT = 1_000_000  # rule numbers in all states together


class State:
    """The rules that still match after some steps. Those that follow it are worked out when first needed."""

    __slots__ = ("following", "is_last", "literals", "matching", "open", "otherwise", "steps_taken", "wild")

    def __init__(self, patterns: Sequence[Steps], alive: Sequence[int], steps_taken: int) -> None:
        self.steps_taken = steps_taken
        self.literals: dict[str, list[int]] = {}
        self.wild: list[int] = []
        self.open: list[int] = []  # those that match whatever follows
        ending = []
        for number in alive:
            steps = patterns[number]
            if steps[-1] == REST and len(steps) <= steps_taken + 1:
                self.open.append(number)
            elif len(steps) == steps_taken:
                ending.append(number)
            elif steps[steps_taken] == ANY:
                self.wild.append(number)
            else:
                self.literals.setdefault(steps[steps_taken], []).append(number)
        self.matching = sorted(self.open + ending)
        self.is_last = not (self.literals or self.wild or ending)
        self.following: dict[str, State] = {}
        self.otherwise: State | None = None  # after a step that is none of the literals


class RuleIndex:
    def __init__(self, patterns: Sequence[Steps]) -> None:
        self._patterns = patterns
        self._start_again()

    def _start_again(self) -> None:
        self._kept = 0
        self._first = State(self._patterns, range(len(self._patterns)), 0)

    def _after(self, state: State, step: str) -> State:
        is_something = bool(step) or not state.steps_taken  # a host may be unknown, but a segment is never empty
        alive = state.open + state.wild * is_something + state.literals.get(step, [])
        following = State(self._patterns, alive, state.steps_taken + 1)
        if step in state.literals or not step:
            state.following[step] = following
        else:
            state.otherwise = following
        self._kept += len(alive) + 50
        if self._kept > _MOST_KEPT:
            self._start_again()
        return following

    def matching(self, steps: Steps) -> list[int]:
        """The numbers of the patterns that match, in order."""
        state = self._first
        for step in steps:
            following = state.following.get(step)
            if following is None:
                following = state.otherwise
                if following is None or step in state.literals or not step:
                    following = self._after(state, step)
            state = following
            if state.is_last:
                break
        return state.matching


def wider_before(patterns: Sequence[Steps]) -> Iterator[list[int]]:
    """For each pattern, the earlier ones that match all that it does."""

    def new_node() -> dict[str | None, Any]:
        return defaultdict(new_node, {None: []})  # under None, the patterns that end here

    root = new_node()
    for number, steps in enumerate(patterns):
        found, nodes = [], [root]
        for step in steps:
            found += [wider for node in nodes if REST in node for wider in node[REST][None]]
            nodes = [node[each] for node in nodes for each in {step, ANY} if each in node and step != REST]
        yield sorted(found + [n for node in nodes for end in (node, node.get(REST)) if end for n in end[None]])
        node = root
        for step in steps:
            node = node[step]
        node[None].append(number)
