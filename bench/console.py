"""The console's pages in a store of 100,000 tenants, beside one a tenth of that size."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from bench.rig import Rig, client_of
from sidecar.core.times import DAY, HOUR

_SIZES = (100_000, 1_000_000)
_PAGES = {
    "The overview": "overview",
    "A tenant's page": "tenant?tenant=tenant-77",
    "The list of tenants": "tenants",
    "The list of keys": "keys",
    "The same, sorted by name": "keys?sort=name",
}
# Every tenant has a record, a plan and traffic; every key has usage; a tenth expire soon; a twentieth had a notice.
_HISTORY = """
    INSERT INTO sidecar.plans (id, limits) VALUES ('pro', '[[1000, "month"]]');
    INSERT INTO sidecar.tenants (id, name, plan) SELECT DISTINCT tenant_id, 'Name', 'pro' FROM sidecar.keys;
    INSERT INTO sidecar.meter_days SELECT tenant_id, {today}, id, 'requests', 90 FROM sidecar.keys
        ON CONFLICT DO NOTHING;
    INSERT INTO sidecar.traffic_days SELECT {today} - back * {day}, id, 1 + abs(hashtext(id)) % 9999, 1
        FROM sidecar.tenants, generate_series(0, 1) AS back ON CONFLICT DO NOTHING;
    INSERT INTO sidecar.traffic_hours SELECT {today} - n * {hour}::bigint, 'VALID', 9
        FROM generate_series(0, 720) AS n ON CONFLICT DO NOTHING;
    INSERT INTO sidecar.events (id, at, event, tenant_id, details)
        SELECT 'evt_' || lpad(to_hex({today}), 12, '0') || md5(id), {today}, 'limit_reached', id, '{{}}'
        FROM sidecar.tenants WHERE hashtext(id) % 20 = 0;
    UPDATE sidecar.keys SET expires_at = {today} + 9 * {day} + created_at % {day} WHERE created_at % 10 = 0;
    ANALYZE"""


def pages(rig: Rig) -> Iterator[str]:
    now, times = int(time.time() * 1000), defaultdict(list)
    with ExitStack() as stack:
        clients = []
        for size in _SIZES:
            rig.store(size).sql(_HISTORY.format(today=now - now % DAY, day=DAY, hour=HOUR))
            clients.append(stack.enter_context(client_of(stack.enter_context(rig.sidecar(size)))))
        for name, path in list(_PAGES.items()) * 8 * rig.rounds:
            for size, client in zip(_SIZES, clients, strict=True):
                times[name, size].append(client.get(f"/console/{path}").raise_for_status().elapsed.total_seconds())
    for size in _SIZES:
        rig.forget_store(size)
    yield f"| Median, ms | {_SIZES[0]:,} keys | {_SIZES[1]:,} keys | Ratio |\n|---|---|---|---|"
    for name in _PAGES:
        few, many = (median(times[name, size]) * 1000 for size in _SIZES)
        yield f"| {name} | {few:.1f} | {many:.1f} | {many / few:.2f} |"
