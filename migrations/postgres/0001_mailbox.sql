-- Times are Unix milliseconds. docs/architecture.md explains the columns.

CREATE TABLE settings (
    name  text PRIMARY KEY,
    value text NOT NULL
);

-- Every message updates its device and its channel. Spare room keeps those updates on the same page.
CREATE TABLE devices (
    id            uuid PRIMARY KEY,
    dialect       text NOT NULL,
    position      bigint NOT NULL,
    channels      bigint NOT NULL,
    waiting_bytes bigint NOT NULL,
    seen_at       bigint NOT NULL
) WITH (fillfactor = 80);

CREATE TABLE channels (
    device        uuid NOT NULL,
    id            text COLLATE "C" NOT NULL,
    generation    bigint NOT NULL,
    key_hash      bytea,
    waiting       bigint NOT NULL,
    highest_given bigint,
    last_told     bigint,
    PRIMARY KEY (device, id)
) WITH (fillfactor = 80);

CREATE INDEX channels_by_id ON channels (id);

CREATE TABLE messages (
    device     uuid NOT NULL,
    position   bigint NOT NULL,
    channel    text COLLATE "C" NOT NULL,
    slot       text COLLATE "C",
    version    bigint,
    urgency    bigint NOT NULL,
    transient  bigint NOT NULL,
    expires_at bigint,
    size       bigint NOT NULL,
    encoding   text,
    encryption text,
    crypto_key text,
    data       bytea,
    PRIMARY KEY (device, position)
);

-- Ciphertext does not compress.
ALTER TABLE messages ALTER COLUMN data SET STORAGE EXTERNAL;

CREATE UNIQUE INDEX messages_by_slot ON messages (device, channel, slot) WHERE slot IS NOT NULL;
CREATE INDEX messages_by_expiry ON messages (expires_at) WHERE expires_at IS NOT NULL;
