-- The release before keeps running on this schema, so what it reads keeps its form, and the tables that it fills by
-- position gain no column.

-- `lent` is the part of `drawn` that processes may not have spent yet. It counts until `lent_until`, by when a live
-- process has settled it. `short_at` is when a draw was last refused while something was lent, which recalls the loans.
ALTER TABLE sidecar.limit_windows ADD COLUMN lent BIGINT NOT NULL DEFAULT 0;
ALTER TABLE sidecar.limit_windows ADD COLUMN lent_until BIGINT NOT NULL DEFAULT 0;
ALTER TABLE sidecar.limit_windows ADD COLUMN short_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE sidecar.limit_windows ADD COLUMN credit BIGINT NOT NULL DEFAULT 0;
-- These describe the last draw: the loan that it settled, and what the window before had drawn.
ALTER TABLE sidecar.limit_windows ADD COLUMN settled BIGINT NOT NULL DEFAULT 0;
ALTER TABLE sidecar.limit_windows ADD COLUMN previous BIGINT NOT NULL DEFAULT 0;

-- What a tenant's users have added to the store. user_id is '' for all of them together.
CREATE TABLE sidecar.allowances (
    tenant_id TEXT NOT NULL,
    user_id TEXT NOT NULL,
    day BIGINT NOT NULL,
    changes BIGINT NOT NULL, -- on that day
    keys_kept BIGINT NOT NULL, -- made and not deleted, revoked ones included
    PRIMARY KEY (tenant_id, user_id)
) /* sqlite: WITHOUT ROWID */;
