-- An owner is a device, a group or an app. key and request are digests.
CREATE TABLE idempotency_keys (
    owner      uuid NOT NULL,
    generation bigint NOT NULL,
    key        uuid NOT NULL,
    number     bigint NOT NULL,
    request    uuid NOT NULL,
    answer     text NOT NULL,
    created_at bigint NOT NULL,
    PRIMARY KEY (owner, generation, key)
);

CREATE INDEX idempotency_keys_by_number ON idempotency_keys (owner, number);
CREATE INDEX idempotency_keys_by_age ON idempotency_keys (created_at);
