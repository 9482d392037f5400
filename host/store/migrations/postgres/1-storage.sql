-- Times are milliseconds since 1970. Names and keys sort as bytes, whatever the locale.
-- There are no foreign keys: teardown deletes in batches, and Citus restricts them.

CREATE TABLE cubbyhole.tenants (
    tenant_id  uuid PRIMARY KEY,
    name       text COLLATE "C" NOT NULL UNIQUE,
    created_at bigint NOT NULL
);

-- A tenant's lock. Whoever changes any of its rows raises `version` in the same transaction.
CREATE TABLE cubbyhole.tenant_usage (
    tenant_id  uuid PRIMARY KEY,
    version    bigint NOT NULL,
    used_keys  bigint NOT NULL,
    used_bytes bigint NOT NULL,
    max_keys   bigint,
    max_bytes  bigint,
    removed_at bigint
) WITH (fillfactor = 50);

CREATE TABLE cubbyhole.components (
    digest text COLLATE "C" PRIMARY KEY,
    bytes  bytea NOT NULL
);

CREATE TABLE cubbyhole.extensions (
    extension_id uuid PRIMARY KEY,
    name         text COLLATE "C" NOT NULL,
    version      text COLLATE "C" NOT NULL,
    digest       text COLLATE "C",
    size         bigint NOT NULL,
    added_at     bigint NOT NULL,
    manifest     bytea NOT NULL,
    UNIQUE (name, version)
);

-- `name` is null once the install is removed. `config`, `usage` and `upkeep` are JSON.
CREATE TABLE cubbyhole.installs (
    tenant_id    uuid NOT NULL,
    install_id   uuid NOT NULL,
    generation   bigint NOT NULL,
    epoch        bigint NOT NULL,
    usage        text NOT NULL,
    tenant_name  text COLLATE "C" NOT NULL,
    name         text COLLATE "C",
    extension_id uuid NOT NULL,
    origin       text NOT NULL,
    state        text NOT NULL,
    config       text NOT NULL,
    upkeep       text NOT NULL,
    cleanup_at   bigint,
    created_at   bigint NOT NULL,
    PRIMARY KEY (tenant_id, install_id),
    UNIQUE (name, tenant_id)
) WITH (fillfactor = 70);
CREATE INDEX installs_by_id ON cubbyhole.installs (install_id);
CREATE INDEX installs_by_path ON cubbyhole.installs (tenant_name, name);
CREATE INDEX installs_by_extension ON cubbyhole.installs (extension_id);
CREATE INDEX installs_to_clean ON cubbyhole.installs (cleanup_at) WHERE cleanup_at IS NOT NULL;

-- Records, objects, index entries, settings, secrets and seed notes, apart by `space`.
-- Only rows of the install's `epoch` are visible; an import stages another.
CREATE TABLE cubbyhole.records (
    tenant_id  uuid NOT NULL,
    install_id uuid NOT NULL,
    epoch      bigint NOT NULL,
    revision   bigint NOT NULL,
    created_at bigint NOT NULL,
    updated_at bigint NOT NULL,
    expires_at bigint,
    space      text COLLATE "C" NOT NULL,
    key        bytea NOT NULL,
    etag       bytea NOT NULL,
    metadata   bytea,
    value      bytea NOT NULL,
    PRIMARY KEY (tenant_id, install_id, epoch, space, key)
) WITH (fillfactor = 90);
CREATE INDEX records_by_expiry ON cubbyhole.records (tenant_id, expires_at)
    WHERE expires_at IS NOT NULL;
