-- An owner is a device, a group or an app. key and request are digests.
CREATE TABLE idempotency_keys (
    owner      BLOB NOT NULL,
    generation INTEGER NOT NULL,
    key        BLOB NOT NULL,
    number     INTEGER NOT NULL,
    request    BLOB NOT NULL,
    answer     TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    PRIMARY KEY (owner, generation, key)
) STRICT;

CREATE INDEX idempotency_keys_by_number ON idempotency_keys (owner, number);
CREATE INDEX idempotency_keys_by_age ON idempotency_keys (created_at);
