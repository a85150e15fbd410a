//! Data from an older schema survives migration, and a newer schema opens if it is marked
//! compatible.

use std::path::Path;

use aws_lc_rs::digest::{SHA384, digest};
use pushbell_protocol::{DeviceId, Dialect, Subscription};
use pushbell_store::{Limits, Location, OpenError, PushRefusal, Store, TransferError, transfer};
use pushbell_testkit::{Backend, on_both_databases};
use sqlx::migrate::Migrator;
use sqlx::{Connection, PgConnection, SqliteConnection};

use crate::fixture::*;

on_both_databases!(
    a_mailbox_from_schema_2_keeps_its_message_and_its_quota,
    a_newer_schema_opens_only_if_it_is_recorded_as_compatible,
);

/// The first 16 bytes of each released migration's SHA-384. A database stores the whole checksum,
/// and fails to open if the file has changed.
const RELEASED: &[(&str, &str)] = &[
    (
        "postgres/0001_mailbox.sql",
        "3a64ecb58719eb159c4bd5086f254aa1",
    ),
    (
        "postgres/0002_simplepush.sql",
        "2d417b0eba5b46c6eeaee7d0a5fb1e58",
    ),
    ("postgres/0003_apps.sql", "9ff4c6bad3548f0f7a06f01307b08039"),
    (
        "postgres/0004_cluster.sql",
        "11c1ef6b4cb5f229aff04e6db6ca8098",
    ),
    (
        "postgres/0005_operations.sql",
        "450bd020ba07d525793696de2f49f77f",
    ),
    (
        "postgres/0006_autopush.sql",
        "8a234e93b577c2dc313cac3fec72e2d8",
    ),
    (
        "sqlite/0001_mailbox.sql",
        "c3fe207cf6736e365ff39c5685e7f1c5",
    ),
    (
        "sqlite/0002_simplepush.sql",
        "f30b15d875f5ecbb205bed8a7d0315cc",
    ),
    ("sqlite/0003_apps.sql", "2d314a413207d0554366e66ad73476ed"),
    (
        "sqlite/0004_cluster.sql",
        "37e811e00bc9e3fe82314f1420415208",
    ),
    (
        "sqlite/0005_operations.sql",
        "16aba05da0be0362bb52393d31037af5",
    ),
    (
        "sqlite/0006_autopush.sql",
        "8869f0b5a1375bc3d5b56c0e1dbd7ef2",
    ),
];

#[test]
fn no_released_migration_has_changed() {
    for (file, checksum) in RELEASED {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../../migrations")
            .join(file);
        let digest = digest(&SHA384, &std::fs::read(path).unwrap());
        let start = u128::from_be_bytes(digest.as_ref()[..16].try_into().unwrap());
        assert_eq!(format!("{start:032x}"), *checksum, "{file}");
    }
}

pub(crate) async fn migrate_to(location: &Location, version: i64) {
    let up_to = async |database: &str| {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../migrations");
        let all = Migrator::new(folder.join(database)).await.unwrap();
        let due = all.iter().filter(|step| step.version <= version);
        Migrator::with_migrations(due.cloned().collect())
    };
    match location {
        Location::Sqlite(path) => {
            let mut db = SqliteConnection::connect(&format!("{}?mode=rwc", path.display()))
                .await
                .unwrap();
            up_to("sqlite").await.run(&mut db).await.unwrap();
        }
        Location::Postgres(url) => {
            let mut db = PgConnection::connect(url).await.unwrap();
            up_to("postgres").await.run(&mut db).await.unwrap();
        }
        _ => unreachable!(),
    }
}

async fn a_mailbox_from_schema_2_keeps_its_message_and_its_quota(backend: Backend) {
    const UAID: &str = "fd52438f1c4941e0a2e498e49833cc9c";
    let (device, data) = match backend {
        Backend::Sqlite => (format!("x'{UAID}'"), "CAST('old' AS BLOB)"),
        Backend::Postgres(_) => (format!("'{UAID}'"), "'old'"),
    };
    let rows = format!(
        "INSERT INTO devices VALUES ({device}, 'webpush', 5, 1, 131, 9000000000000, 0, 0);
         INSERT INTO channels (device, id, generation, waiting) VALUES ({device}, 'news', 42, 1);
         INSERT INTO messages VALUES ({device}, 5, 'news', NULL, NULL, 2, 0, NULL, 131, 'aes128gcm', NULL, NULL, {data})"
    );
    let create_schema_2 = async |location: &Location| {
        migrate_to(location, 2).await;
        run_sql(location, &rows).await;
    };

    let fixture = Fixture::with_setup(backend, create_schema_2, |limits| {
        limits.messages_per_channel = 1
    })
    .await;

    let to = Subscription::new(DeviceId::parse(UAID).unwrap(), channel("news"), 42, None);
    assert_eq!(
        fixture.push(message(&to, "new")).await.err(),
        Some(PushRefusal::ChannelFull)
    );
    let mailbox = fixture.reconnect(&to, Dialect::WebPush).await.unwrap();
    let waiting = read_all(&mailbox).await;
    assert_eq!(texts(&waiting), ["old"]);
    assert!(!waiting[0].has_receipt);
    assert_eq!(register(&mailbox, "news").await, to);
    mailbox.ack(&[waiting[0].position]).await.unwrap();
    fixture.push(message(&to, "new")).await.unwrap();
}

async fn a_newer_schema_opens_only_if_it_is_recorded_as_compatible(backend: Backend) {
    let mut fixture = Fixture::open(backend).await;
    let (_, to) = fixture.device(Dialect::WebPush, "news").await;
    let ours = fixture
        .sql("SELECT max(version) FROM _sqlx_migrations")
        .await
        .unwrap();
    let is_recorded = async |fixture: &Fixture, value: &str| {
        fixture
            .count(&format!(
                "settings WHERE name = 'schema_compatibility' AND value LIKE '{value}'"
            ))
            .await
            == 1
    };
    assert!(is_recorded(&fixture, &format!("{ours} %")).await);
    let record = async |fixture: &Fixture, oldest| {
        let sql = format!(
            "UPDATE settings SET value = '999 {oldest}' WHERE name = 'schema_compatibility'"
        );
        fixture.sql(&sql).await;
    };
    let is_refused = async |fixture: &Fixture| {
        let opened = Store::open(&fixture.location, Limits::default()).await;
        matches!(opened, Err(OpenError::NewerSchema(999)))
    };

    let later_release = "
        ALTER TABLE messages ADD COLUMN added_later integer NOT NULL DEFAULT 0;
        INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
        SELECT 999, description, success, checksum, 0 FROM _sqlx_migrations LIMIT 1";
    fixture.sql(later_release).await;
    fixture.push(message(&to, "still running")).await.unwrap();
    assert!(is_refused(&fixture).await);
    record(&fixture, ours + 1).await;
    assert!(is_refused(&fixture).await);

    record(&fixture, ours).await;
    fixture.reopen().await;
    fixture.push(message(&to, "restarted")).await.unwrap();
    assert_eq!(fixture.waiting(&to).await, ["still running", "restarted"]);
    assert!(is_recorded(&fixture, &format!("999 {ours}")).await);

    // A copy would lose the new column.
    let folder = tempfile::tempdir().unwrap();
    let target = Location::Sqlite(folder.path().join("copy.db"));
    let copied = transfer(&fixture.location, &target, |_, _| {}).await;
    assert!(matches!(
        copied,
        Err(TransferError::Source(OpenError::NewerSchema(999)))
    ));
}
