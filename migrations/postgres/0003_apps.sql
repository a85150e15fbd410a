-- The columns named …_key hold digests, except token_key, which is public.
CREATE TABLE apps (
    serial         bigint PRIMARY KEY,
    id             text NOT NULL UNIQUE,
    name           text NOT NULL UNIQUE,
    secret         text NOT NULL,
    created_at     bigint NOT NULL,
    client_key     bytea,
    javascript_key bytea,
    rest_key       bytea,
    master_key     bytea,
    certificate    bytea UNIQUE,
    team_id        text,
    key_id         text,
    token_key      bytea
);

ALTER TABLE channels ADD COLUMN app bigint;
CREATE INDEX channels_by_generation ON channels (device, generation) WHERE app IS NOT NULL;

ALTER TABLE messages ADD COLUMN push_id text;
ALTER TABLE messages ADD COLUMN logged bigint NOT NULL DEFAULT 0;

CREATE TABLE installations (
    device     uuid PRIMARY KEY,
    app        bigint NOT NULL,
    id         text NOT NULL,
    generation bigint NOT NULL,
    created_at bigint NOT NULL,
    updated_at bigint NOT NULL,
    fields     text NOT NULL
);

CREATE INDEX installations_by_app ON installations (app, device);

CREATE TABLE subscribers (
    device  uuid NOT NULL,
    channel text COLLATE "C" NOT NULL,
    app     bigint NOT NULL,
    PRIMARY KEY (device, channel)
);

CREATE INDEX subscribers_by_channel ON subscribers (app, channel, device);

CREATE TABLE scheduled_pushes (
    id       text PRIMARY KEY,
    app      bigint NOT NULL,
    due_at   bigint NOT NULL,
    reached  uuid NOT NULL,
    max_ttl  bigint NOT NULL,
    request  text NOT NULL
);

CREATE INDEX scheduled_pushes_by_app ON scheduled_pushes (app);
CREATE INDEX scheduled_pushes_by_due_time ON scheduled_pushes (due_at, id);

CREATE TABLE feedback (
    app        bigint NOT NULL,
    device     uuid NOT NULL,
    generation bigint NOT NULL,
    failed_at  bigint NOT NULL,
    PRIMARY KEY (app, device, generation)
);

CREATE INDEX feedback_by_age ON feedback (failed_at);
