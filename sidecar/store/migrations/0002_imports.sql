CREATE TABLE sidecar.imports (
    id TEXT PRIMARY KEY,
    at BIGINT NOT NULL, -- the updated_at of its keys, until they are changed
    source TEXT,
    key_count BIGINT NOT NULL,
    undone_at BIGINT
);

-- The limits of a tenant that an import made, or needs and found that another had made.
CREATE TABLE sidecar.imported_limits (
    tenant_id TEXT NOT NULL,
    import_id TEXT NOT NULL,
    limits TEXT NOT NULL,
    PRIMARY KEY (tenant_id, import_id)
) /* sqlite: WITHOUT ROWID */;

-- A checksum of the row as it was imported, so that undoing sees a change made with plain SQL too.
ALTER TABLE sidecar.keys ADD COLUMN import_mark BIGINT;
