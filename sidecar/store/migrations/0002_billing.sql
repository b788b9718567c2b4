-- Only new tables, so that it takes no longer on a large store.

CREATE TABLE sidecar.plans (
    id TEXT PRIMARY KEY,
    name TEXT,
    limits TEXT NOT NULL DEFAULT '[]',
    scopes TEXT, -- a ceiling, where there is one
    metadata TEXT NOT NULL DEFAULT '{}',
    max_keys BIGINT
);

-- A tenant needs no row here.
CREATE TABLE sidecar.tenants (
    id TEXT PRIMARY KEY,
    name TEXT,
    plan TEXT,
    limits TEXT NOT NULL DEFAULT '[]',
    metadata TEXT NOT NULL DEFAULT '{}',
    billing_day INTEGER NOT NULL DEFAULT 1 CHECK (billing_day BETWEEN 1 AND 31),
    -- The month that was under way when the day last changed, and the days that earlier months were cut by.
    carried TEXT NOT NULL DEFAULT '[0,0]',
    earlier_days TEXT NOT NULL DEFAULT '[]'
);
CREATE INDEX tenants_by_plan ON sidecar.tenants (plan, id);

-- Kept for ever, so that none is added twice. What they add is in limit_windows.
CREATE TABLE sidecar.credits (
    tenant_id TEXT NOT NULL,
    key_id TEXT NOT NULL, -- '' for the tenant's own
    id TEXT NOT NULL,
    meter TEXT NOT NULL,
    limit_window TEXT NOT NULL,
    amount BIGINT NOT NULL,
    at BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, key_id, id)
) /* sqlite: WITHOUT ROWID */;

-- The charges of the last day, so that none counts twice.
CREATE TABLE sidecar.charges (
    tenant_id TEXT NOT NULL,
    id TEXT NOT NULL,
    at BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
) /* sqlite: WITHOUT ROWID */;
CREATE INDEX charges_by_age ON sidecar.charges (at);

-- What charges have yet to add to limit_windows, whose row was busy.
CREATE TABLE sidecar.debits (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    span TEXT NOT NULL,
    starts_at BIGINT NOT NULL,
    kept_until BIGINT NOT NULL,
    amount BIGINT NOT NULL,
    lowest BIGINT NOT NULL,
    patient_until BIGINT NOT NULL
);

-- Usage as it is first written: the counts of many keys in one row, until they are folded into the tables of totals.
CREATE TABLE sidecar.usage_journal (
    shard INTEGER NOT NULL, -- a hash of the tenant
    first_key TEXT NOT NULL,
    id TEXT NOT NULL,
    last_key TEXT NOT NULL,
    tallies INTEGER NOT NULL,
    hour BIGINT NOT NULL,
    counts TEXT NOT NULL,
    PRIMARY KEY (shard, first_key, id)
);

-- key_id is '' for what was spent or charged with no key.
CREATE TABLE sidecar.meter_hours (
    tenant_id TEXT NOT NULL,
    starts_at BIGINT NOT NULL,
    key_id TEXT NOT NULL,
    meter TEXT NOT NULL,
    amount BIGINT NOT NULL,
    calls BIGINT NOT NULL, -- on the row of `requests`: how many of the allowed calls in usage_hours it covers
    PRIMARY KEY (tenant_id, starts_at, key_id, meter)
) /* sqlite: WITHOUT ROWID */;
CREATE INDEX meter_hours_by_age ON sidecar.meter_hours (starts_at);

CREATE TABLE sidecar.meter_days (
    tenant_id TEXT NOT NULL,
    starts_at BIGINT NOT NULL,
    key_id TEXT NOT NULL,
    meter TEXT NOT NULL,
    amount BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, starts_at, key_id, meter)
) /* sqlite: WITHOUT ROWID */;
CREATE INDEX meter_days_by_age ON sidecar.meter_days (starts_at);

-- Calls summed for the console's overview, which then reads as few rows in a large store as in a small one.
CREATE TABLE sidecar.traffic_hours (
    hour BIGINT NOT NULL,
    code TEXT NOT NULL,
    calls BIGINT NOT NULL,
    PRIMARY KEY (hour, code)
) /* sqlite: WITHOUT ROWID */;
CREATE TABLE sidecar.traffic_days (
    day BIGINT NOT NULL,
    tenant_id TEXT NOT NULL,
    calls BIGINT NOT NULL,
    refused BIGINT NOT NULL,
    PRIMARY KEY (day, tenant_id)
) /* sqlite: WITHOUT ROWID */;
CREATE INDEX traffic_by_calls ON sidecar.traffic_days (day, calls);

-- Work that one process does for all. Its row is also the lock that the work is done under.
CREATE TABLE sidecar.chores (
    name TEXT PRIMARY KEY,
    due_at BIGINT NOT NULL
);
INSERT INTO sidecar.chores VALUES ('fold', 0);
