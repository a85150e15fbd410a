//! `pushbell check`.

use std::fs;

use crate::support::*;

on_both_databases!(a_live_and_a_crashed_server_s_data_is_consistent);

async fn a_live_and_a_crashed_server_s_data_is_consistent(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let load = async {
        loop {
            endpoint.push("busy").accepted().await;
            browser.take().await;
        }
    };
    tokio::select! {
        () = load => {}
        () = server.assert_consistent() => {}
    }
    server.process.kill();

    let files =
        || ["pushbell.db", "pushbell.db-wal"].map(|name| fs::read(server.data_file(name)).ok());
    let before = files();
    server.assert_consistent().await;
    assert!(files() == before, "the check changed the database");
}

#[tokio::test]
async fn damage_is_named_and_the_exit_code_is_1() {
    let mut server = Server::start().await;
    let (mut browser, endpoint) = server.subscriber().await;
    browser.go_offline().await;
    endpoint.push("waiting").accepted().await;
    assert!(server.process.terminate().await.success());

    // Renames the channel in its table, but not in the message or in the index of channel IDs.
    let file = server.data_file("pushbell.db");
    let mut bytes = fs::read(&file).unwrap();
    let id = endpoint.channel.as_bytes();
    let place = bytes.windows(id.len()).position(|text| text == id).unwrap();
    bytes[place] = b'#';
    fs::write(&file, bytes).unwrap();

    let mut check = Process::spawn(&mut server.command(&["check"]));
    assert_eq!(check.exit().await.code(), Some(1));
    assert_contains(&check.stdout(), "faults in the database file: ");
    assert_contains(&check.stderr(), "the database is not consistent");

    fs::write(&file, "not a database").unwrap();
    assert_contains(
        &Process::error(&mut server.command(&["check"])).await,
        "not a database",
    );
    fs::remove_file(&file).unwrap();
    assert_contains(
        &Process::error(&mut server.command(&["check"])).await,
        "there is no database",
    );
    assert!(!file.exists());
}
