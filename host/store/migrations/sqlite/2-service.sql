-- The Postgres migration of this name explains the columns.

CREATE TABLE tokens (
    token_id   BLOB PRIMARY KEY,
    tenant_id  BLOB,
    install_id BLOB,
    hash       BLOB NOT NULL,
    label      TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX tokens_by_owner ON tokens (tenant_id, install_id);

CREATE TABLE hosts (
    host       TEXT PRIMARY KEY,
    install_id BLOB NOT NULL UNIQUE
) STRICT;

CREATE TABLE leases (
    name       TEXT PRIMARY KEY,
    holder     BLOB NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
