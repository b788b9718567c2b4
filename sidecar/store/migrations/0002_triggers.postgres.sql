CREATE FUNCTION sidecar.row_changed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP <> 'INSERT' THEN PERFORM sidecar.log_change(TG_ARGV[0], OLD.id); END IF;
    IF TG_OP <> 'DELETE' AND NEW.id IS DISTINCT FROM OLD.id THEN PERFORM sidecar.log_change(TG_ARGV[0], NEW.id); END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON sidecar.plans FOR EACH ROW
    EXECUTE FUNCTION sidecar.row_changed('plan');
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON sidecar.tenants FOR EACH ROW
    EXECUTE FUNCTION sidecar.row_changed('tenant');
CREATE TRIGGER emptied AFTER TRUNCATE ON sidecar.plans EXECUTE FUNCTION sidecar.all_changed();
CREATE TRIGGER emptied AFTER TRUNCATE ON sidecar.tenants EXECUTE FUNCTION sidecar.all_changed();

CREATE TRIGGER changed AFTER UPDATE OR DELETE ON sidecar.operators FOR EACH ROW
    EXECUTE FUNCTION sidecar.row_changed('operator');
CREATE TRIGGER emptied AFTER TRUNCATE ON sidecar.operators EXECUTE FUNCTION sidecar.all_changed();

CREATE FUNCTION sidecar.events_arrived() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO sidecar.unnumbered (event_id) SELECT id FROM arrived ORDER BY id;
    RETURN NULL;
END $$;
CREATE TRIGGER arrived AFTER INSERT ON sidecar.events REFERENCING NEW TABLE AS arrived
    EXECUTE FUNCTION sidecar.events_arrived();
-- The trigger has locked the table, so the events up to this one are all that it has missed.
INSERT INTO sidecar.meta SELECT 'before_the_feed', COALESCE(max(id), '') FROM sidecar.events;
