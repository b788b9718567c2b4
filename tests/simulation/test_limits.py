"""The fleet admits no more than the limit, but for what it counts as spent alone, and the store hears of it all."""

import asyncio
from collections import Counter
from contextlib import suppress
from functools import partial

from sidecar.core.errors import Unavailable
from sidecar.core.limits import Limit, window_around
from sidecar.metering.limiter import Limiter
from sidecar.metrics import SPENT_ALONE
from sidecar.store import usage
from tests.simulation.world import CLOCK, schedules, simulate

SCHEDULES = 600


async def spending(world, slowness, failures):
    """Returns the limit, what was admitted and what the store holds (both by window), and what was spent alone."""
    chance, admitted = world.chance, Counter()
    limit = Limit(chance.choice([5, 40, 150]), chance.choice(["total", "total", "2s"]))
    links = [world.connect(slowness, failures) for _ in range(3)]
    limiters = [Limiter(db, CLOCK, metrics, 10) for db, metrics in links]

    async def request(limiter, cost):
        with suppress(Unavailable):
            if (await limiter.spend("k", [limit], cost))[0]:
                admitted[window_around(limit.window, CLOCK.now())[0]] += cost

    async def client(limiter):
        for _ in range(2):
            for _ in range(chance.randrange(12)):
                await request(limiter, chance.choice([1, 1, 1, 3]))
            await asyncio.sleep(chance.random() * 2)

    settling = [asyncio.create_task(limiter.run()) for limiter in limiters]
    await asyncio.gather(*map(client, limiters * 2))
    for task in settling:
        task.cancel()
    world.faults = False
    await asyncio.sleep(5)
    for limiter in limiters:
        await limiter.close()
    drawn = Counter(dict(world.execute("SELECT starts_at, drawn FROM sidecar.limit_windows")))
    return limit.limit, admitted, drawn, sum(metrics.cells[SPENT_ALONE] for _, metrics in links)


@schedules(SCHEDULES)
def test_with_a_slow_store_the_count_is_exact(seeds):
    exhausted = 0
    for seed in seeds:
        limit, admitted, drawn, alone = simulate(partial(spending, slowness=0.3, failures=0), seed)

        assert max(admitted.values(), default=0) <= limit and (admitted, alone) == (drawn, 0), seed
        exhausted += limit in admitted.values()
    assert exhausted > len(seeds) / 4


def breaks_a_promise(seed):
    limit, admitted, drawn, alone = simulate(partial(spending, slowness=2.5 if seed % 2 else 0.1, failures=0.08), seed)
    return sum(max(spent - limit, 0) for spent in admitted.values()) > alone or not admitted <= drawn


@schedules(SCHEDULES)
def test_with_a_failing_store_only_what_is_spent_alone_passes_the_limit(seeds):
    assert list(filter(breaks_a_promise, seeds)) == []


def test_the_simulation_notices_a_slice_that_goes_back_twice(monkeypatch):
    async def always_new(*_):
        return True

    monkeypatch.setattr(usage, "is_new_batch", always_new)

    assert any(map(breaks_a_promise, range(SCHEDULES)))
