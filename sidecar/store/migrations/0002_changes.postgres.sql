-- Each update of the counter in one transaction is slower than the last. So past a thousand, one entry drops everything
-- and stands for the rest, which commit with it.
CREATE OR REPLACE FUNCTION sidecar.log_change(change_kind text, change_subject text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    logged integer := COALESCE(NULLIF(current_setting('sidecar.changes_logged', true), ''), '0');
    next_revision bigint;
BEGIN
    IF logged > 1000 THEN
        RETURN;
    ELSIF logged = 1000 THEN
        change_kind := 'all';
        change_subject := '';
    END IF;
    PERFORM set_config('sidecar.changes_logged', CAST(logged + 1 AS text), true);
    UPDATE sidecar.revision SET revision = revision + 1 RETURNING revision INTO next_revision;
    INSERT INTO sidecar.changes VALUES (next_revision, gen_random_uuid()::text, change_kind, change_subject, NOW_MS);
    PERFORM pg_notify('sidecar_changes', '');
END $$;

-- Once that entry is there, a row need not call the trigger at all.
DROP TRIGGER changed ON sidecar.keys;
CREATE TRIGGER changed AFTER UPDATE OR DELETE ON sidecar.keys FOR EACH ROW
    WHEN (current_setting('sidecar.changes_logged', true) IS DISTINCT FROM '1001') EXECUTE FUNCTION sidecar.key_changed();
