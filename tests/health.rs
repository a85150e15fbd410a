//! Health tells the truth, and costs the writer nothing.

use futures_util::future::join_all;
use pushbell_testkit::Postgres;

use crate::support::*;

on_both_databases!(
    health_fails_while_messages_cannot_be_stored_or_read,
    health_checks_do_not_reach_the_writer,
);

async fn health_becomes(server: &Server, status: u16) {
    let has_status = async || get(&server.url("/health")).send().await.status == status;
    eventually(&format!("health is {status}"), has_status).await;
}

async fn health_fails_while_messages_cannot_be_stored_or_read(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let refuse_inserts = match server.backend {
        Backend::Sqlite => (
            "CREATE TRIGGER refuse BEFORE INSERT ON messages BEGIN SELECT raise(ABORT, 'refused'); END",
            "DROP TRIGGER refuse",
        ),
        Backend::Postgres(_) => (
            "ALTER TABLE messages ADD CONSTRAINT refuse CHECK (false) NOT VALID",
            "ALTER TABLE messages DROP CONSTRAINT refuse",
        ),
    };
    let hide_table = (
        "ALTER TABLE messages RENAME TO hidden",
        "ALTER TABLE hidden RENAME TO messages",
    );
    for (fault, repair) in [refuse_inserts, hide_table] {
        health_becomes(&server, 200).await;
        server.sql(fault).await;
        endpoint.push("").send().await.is(503);
        health_becomes(&server, 503).await;
        server.sql(repair).await;
    }

    // No push shows that it works again, as when a load balancer has taken the node out.
    health_becomes(&server, 200).await;
    server
        .process
        .says("messages cannot be stored or read")
        .await;
    browser.assert_nothing_waits().await;
    server.assert_consistent().await;
}

#[tokio::test]
async fn health_fails_on_a_full_disk_until_there_is_room() {
    let Some(disk) = Disk::mount(8) else { return };
    let server = disk.server(&[]).await;
    health_becomes(&server, 200).await;
    disk.fill();
    health_becomes(&server, 503).await;
    disk.free();
    health_becomes(&server, 200).await;
}

#[tokio::test]
async fn health_fails_at_the_store_s_bound() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let mut server = Server::on(Backend::Postgres(database)).await;
    let flood = Flood::prepare(&server, &server, 300).await;
    flood.send().await.is(200);

    server
        .restart_with(&[ADMIN, &["--max-store-bytes", "1MB"]].concat())
        .await;

    health_becomes(&server, 503).await;
    get(&server.url("/health?ignore=bound"))
        .send()
        .await
        .is(200);
    assert_eq!(
        Admin::of(&server).metric("pushbell_database_up").await,
        Some(1.0)
    );
    flood.end().await;
    health_becomes(&server, 200).await;
}

async fn health_checks_do_not_reach_the_writer(backend: Backend) {
    let server = Server::with(backend, ADMIN).await;
    let admin = Admin::of(&server);
    let check_often = async |_| {
        for _ in 0..100 {
            get(&server.url("/health")).send().await.is(200);
        }
    };
    join_all((0..4).map(check_often)).await;

    // The background probe and the timeline make a write or two each second.
    let status = admin.read("status").await;
    let allowed = 2.0 * status["uptime_seconds"].as_f64().unwrap() + 10.0;
    let commits = admin.metric("pushbell_commits_total").await.unwrap();
    assert!(commits < allowed, "{commits} commits");
}
