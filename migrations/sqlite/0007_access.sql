-- An id is the first half of its token's SHA-256.
CREATE TABLE access_tokens (
    id          BLOB PRIMARY KEY,
    name        TEXT NOT NULL UNIQUE,
    max_devices INTEGER,
    created_at  INTEGER NOT NULL,
    expires_at  INTEGER,
    revoked_at  INTEGER
) STRICT, WITHOUT ROWID;

CREATE TABLE token_devices (
    device BLOB PRIMARY KEY,
    token  BLOB NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX token_devices_by_token ON token_devices (token, device);

ALTER TABLE push_groups ADD COLUMN token BLOB;
CREATE INDEX push_groups_by_token ON push_groups (token) WHERE token IS NOT NULL;
