CREATE TRIGGER plan_inserted AFTER INSERT ON plans BEGIN INSERT INTO log_change VALUES ('plan', NEW.id); END;
CREATE TRIGGER plan_updated AFTER UPDATE ON plans
    BEGIN INSERT INTO log_change SELECT 'plan', OLD.id UNION SELECT 'plan', NEW.id; END;
CREATE TRIGGER plan_deleted AFTER DELETE ON plans BEGIN INSERT INTO log_change VALUES ('plan', OLD.id); END;
CREATE TRIGGER tenant_inserted AFTER INSERT ON tenants BEGIN INSERT INTO log_change VALUES ('tenant', NEW.id); END;
CREATE TRIGGER tenant_updated AFTER UPDATE ON tenants
    BEGIN INSERT INTO log_change SELECT 'tenant', OLD.id UNION SELECT 'tenant', NEW.id; END;
CREATE TRIGGER tenant_deleted AFTER DELETE ON tenants BEGIN INSERT INTO log_change VALUES ('tenant', OLD.id); END;
