-- An id is the first half of its token's SHA-256.
CREATE TABLE access_tokens (
    id          uuid PRIMARY KEY,
    name        text NOT NULL UNIQUE,
    max_devices bigint,
    created_at  bigint NOT NULL,
    expires_at  bigint,
    revoked_at  bigint
);

CREATE TABLE token_devices (
    device uuid PRIMARY KEY,
    token  uuid NOT NULL
);

CREATE INDEX token_devices_by_token ON token_devices (token, device);

ALTER TABLE push_groups ADD COLUMN token uuid;
CREATE INDEX push_groups_by_token ON push_groups (token) WHERE token IS NOT NULL;
