-- Never deleted, so that events can name them. A token is kept as a key's secret is.
CREATE TABLE sidecar.operators (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    permissions TEXT NOT NULL,
    tenants TEXT, -- all, where there is no list
    expires_at BIGINT,
    created_at BIGINT NOT NULL,
    created_by TEXT NOT NULL,
    revoked_at BIGINT,
    revoked_by TEXT,
    hash_version INTEGER NOT NULL,
    lookup TEXT NOT NULL UNIQUE,
    sealed TEXT NOT NULL
);

-- Apart from the rows that decisions depend on, so that writing a use can never undo a revoke.
CREATE TABLE sidecar.operator_uses (
    id TEXT PRIMARY KEY,
    at BIGINT NOT NULL
);
CREATE TABLE sidecar.last_addresses (
    key_id TEXT PRIMARY KEY,
    ip TEXT NOT NULL,
    since BIGINT NOT NULL
) /* sqlite: WITHOUT ROWID */;

-- A trigger notes each new event here, whichever version wrote it. Once it is committed it moves to the feed, in one
-- step at a time, so that no event can turn up behind a position that a reader has passed.
CREATE TABLE sidecar.unnumbered (
    arrival /* sqlite: INTEGER */ /* postgres: BIGINT GENERATED ALWAYS AS IDENTITY */ PRIMARY KEY,
    event_id TEXT NOT NULL
);
-- Its first row stands for no event that is kept: it only marks where the feed begins.
CREATE TABLE sidecar.feed (
    position BIGINT PRIMARY KEY,
    event_id TEXT NOT NULL UNIQUE
);

-- The notices that have been sent, so that the fleet sends each once.
CREATE TABLE sidecar.notices (
    id TEXT PRIMARY KEY,
    kept_until BIGINT NOT NULL
) /* sqlite: WITHOUT ROWID */;
CREATE INDEX notices_by_end ON sidecar.notices (kept_until);

CREATE TABLE sidecar.webhooks (
    id TEXT PRIMARY KEY,
    url TEXT NOT NULL,
    events TEXT, -- the usual ones, where there is no list
    may_be_private INTEGER NOT NULL, -- the admin token named the URL
    enabled INTEGER NOT NULL,
    created_at BIGINT NOT NULL,
    created_by TEXT NOT NULL,
    position BIGINT NOT NULL, -- in the feed: all up to here is delivered
    failures INTEGER NOT NULL, -- in a row
    failing_since BIGINT,
    next_at BIGINT NOT NULL,
    paused_at BIGINT, -- for failing too long
    attempts TEXT NOT NULL, -- the latest
    hash_version INTEGER NOT NULL,
    sealed TEXT NOT NULL,
    holder TEXT, -- the run that may send, until lease_ends_at
    lease_ends_at BIGINT NOT NULL DEFAULT 0
);

INSERT INTO sidecar.chores VALUES ('number', 0), ('expiries', 0);
