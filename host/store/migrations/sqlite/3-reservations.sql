-- The Postgres migration of this name explains the columns. Here only atomic calls reserve a tenant,
-- since they run between two transactions.
ALTER TABLE tenant_usage ADD COLUMN reserved_by INTEGER;
ALTER TABLE tenant_usage ADD COLUMN reserved_until INTEGER;
