ALTER TABLE devices ADD COLUMN asleep bigint NOT NULL DEFAULT 0;
ALTER TABLE devices ADD COLUMN created_at bigint NOT NULL DEFAULT 0;

ALTER TABLE channels ADD COLUMN sealed_with bigint;
ALTER TABLE channels ADD COLUMN ended text;
ALTER TABLE channels ADD COLUMN ended_at bigint;

CREATE TABLE sleepers (
    device     uuid PRIMARY KEY,
    address    text NOT NULL,
    next_delay bigint NOT NULL,
    due_at     bigint
);

CREATE INDEX sleepers_by_due_time ON sleepers (due_at) WHERE due_at IS NOT NULL;

CREATE TABLE push_groups (
    id         uuid PRIMARY KEY,
    members    bigint NOT NULL,
    changed_at bigint NOT NULL
);

CREATE TABLE group_members (
    group_id   uuid NOT NULL,
    device     uuid NOT NULL,
    generation bigint NOT NULL,
    channel    text COLLATE "C" NOT NULL,
    PRIMARY KEY (group_id, device, generation)
);
