CREATE TRIGGER plan_inserted AFTER INSERT ON plans BEGIN INSERT INTO log_change VALUES ('plan', NEW.id); END;
CREATE TRIGGER plan_updated AFTER UPDATE ON plans
    BEGIN INSERT INTO log_change SELECT 'plan', OLD.id UNION SELECT 'plan', NEW.id; END;
CREATE TRIGGER plan_deleted AFTER DELETE ON plans BEGIN INSERT INTO log_change VALUES ('plan', OLD.id); END;
CREATE TRIGGER tenant_inserted AFTER INSERT ON tenants BEGIN INSERT INTO log_change VALUES ('tenant', NEW.id); END;
CREATE TRIGGER tenant_updated AFTER UPDATE ON tenants
    BEGIN INSERT INTO log_change SELECT 'tenant', OLD.id UNION SELECT 'tenant', NEW.id; END;
CREATE TRIGGER tenant_deleted AFTER DELETE ON tenants BEGIN INSERT INTO log_change VALUES ('tenant', OLD.id); END;

CREATE TRIGGER operator_updated AFTER UPDATE ON operators BEGIN INSERT INTO log_change VALUES ('operator', OLD.id); END;
CREATE TRIGGER operator_deleted AFTER DELETE ON operators BEGIN INSERT INTO log_change VALUES ('operator', OLD.id); END;
CREATE TRIGGER operator_replaced BEFORE INSERT ON operators WHEN EXISTS (SELECT 1 FROM operators WHERE id = NEW.id)
    BEGIN INSERT INTO log_change VALUES ('operator', NEW.id); END;

CREATE TRIGGER event_arrived AFTER INSERT ON events BEGIN INSERT INTO unnumbered (event_id) VALUES (NEW.id); END;
INSERT INTO meta SELECT 'before_the_feed', COALESCE(max(id), '') FROM events;
