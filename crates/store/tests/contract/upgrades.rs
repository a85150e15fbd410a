//! What an earlier schema held opens whole.

use std::path::Path;

use pushbell_protocol::{DeviceId, Dialect, Subscription};
use pushbell_store::{Location, PushRefusal};
use pushbell_testkit::{Backend, on_both_databases};
use sqlx::migrate::Migrator;
use sqlx::{Connection, PgConnection, SqliteConnection};

use crate::fixture::*;

on_both_databases!(a_mailbox_from_schema_2_keeps_its_message_and_its_quota);

async fn migrate_to(location: &Location, version: i64) {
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
    let as_it_was = async |location: &Location| {
        migrate_to(location, 2).await;
        run_sql(location, &rows).await;
    };

    let fixture =
        Fixture::after(backend, as_it_was, |limits| limits.messages_per_channel = 1).await;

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
