-- The Postgres migration of this name explains the columns.

CREATE TABLE tenants (
    tenant_id  BLOB PRIMARY KEY,
    name       TEXT NOT NULL UNIQUE,
    created_at INTEGER NOT NULL
) STRICT;

CREATE TABLE tenant_usage (
    tenant_id  BLOB PRIMARY KEY,
    version    INTEGER NOT NULL,
    used_keys  INTEGER NOT NULL,
    used_bytes INTEGER NOT NULL,
    max_keys   INTEGER,
    max_bytes  INTEGER,
    removed_at INTEGER
) STRICT;

CREATE TABLE components (
    digest TEXT PRIMARY KEY,
    bytes  BLOB NOT NULL
) STRICT;

CREATE TABLE extensions (
    extension_id BLOB PRIMARY KEY,
    name         TEXT NOT NULL,
    version      TEXT NOT NULL,
    digest       TEXT,
    size         INTEGER NOT NULL,
    added_at     INTEGER NOT NULL,
    manifest     BLOB NOT NULL,
    UNIQUE (name, version)
) STRICT;

CREATE TABLE installs (
    tenant_id    BLOB NOT NULL,
    install_id   BLOB NOT NULL,
    generation   INTEGER NOT NULL,
    epoch        INTEGER NOT NULL,
    usage        TEXT NOT NULL,
    tenant_name  TEXT NOT NULL,
    name         TEXT,
    extension_id BLOB NOT NULL,
    origin       TEXT NOT NULL,
    state        TEXT NOT NULL,
    config       TEXT NOT NULL,
    upkeep       TEXT NOT NULL,
    cleanup_at   INTEGER,
    created_at   INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, install_id),
    UNIQUE (name, tenant_id)
) STRICT;
CREATE INDEX installs_by_id ON installs (install_id);
CREATE INDEX installs_by_path ON installs (tenant_name, name);
CREATE INDEX installs_by_extension ON installs (extension_id);
CREATE INDEX installs_to_clean ON installs (cleanup_at) WHERE cleanup_at IS NOT NULL;

CREATE TABLE records (
    tenant_id  BLOB NOT NULL,
    install_id BLOB NOT NULL,
    epoch      INTEGER NOT NULL,
    revision   INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    expires_at INTEGER,
    space      TEXT NOT NULL,
    key        BLOB NOT NULL,
    etag       BLOB NOT NULL,
    metadata   BLOB,
    value      BLOB NOT NULL,
    PRIMARY KEY (tenant_id, install_id, epoch, space, key)
) STRICT;
CREATE INDEX records_by_expiry ON records (tenant_id, expires_at)
    WHERE expires_at IS NOT NULL;
