-- `hash` is the SHA-256 of the token. With no tenant, it is the operator's.
CREATE TABLE cubbyhole.tokens (
    token_id   uuid PRIMARY KEY,
    tenant_id  uuid,
    install_id uuid,
    hash       bytea NOT NULL,
    label      text NOT NULL,
    created_at bigint NOT NULL
);
CREATE INDEX tokens_by_owner ON cubbyhole.tokens (tenant_id, install_id);

CREATE TABLE cubbyhole.hosts (
    host       text COLLATE "C" PRIMARY KEY,
    install_id uuid NOT NULL UNIQUE
);

CREATE TABLE cubbyhole.leases (
    name       text COLLATE "C" PRIMARY KEY,
    holder     uuid NOT NULL,
    expires_at bigint NOT NULL
);
