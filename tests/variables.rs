//! Settings as containers give them: variables, secrets in files, and no folder to write in.

use std::fs;

use pushbell_protocol::base64url::encode;
use pushbell_testkit::Postgres;
use tokio::net::TcpListener;

use crate::support::*;

const SERVE: &[&str] = &["serve", "--listen", "127.0.0.1:0"];
const TOKEN: &str = "a-token-from-a-file";

#[tokio::test]
async fn a_variable_that_has_no_effect_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let url = "postgres://me:hunter2@127.0.0.1:1/db";
    for (name, value, warning) in [
        ("DATABASE_URL", url, "put its URL in PUSHBELL_DATABASE"),
        (
            "PUSHBELL_DATABASE_URL",
            url,
            "put its URL in PUSHBELL_DATABASE",
        ),
        (
            "PUSHBELL_PASSWORD",
            "hunter2",
            "PUSHBELL_PASSWORD is not a setting",
        ),
        ("PUSHBELL_PORT", "9000", "PUSHBELL_PORT is not a setting"),
        (
            "PUSHBELL_LISTEN_FILE",
            "x",
            "PUSHBELL_LISTEN_FILE is not a setting",
        ),
    ] {
        let mut serve = pushbell(folder.path(), SERVE);
        let server = ready(serve.args(["--log-format", "json"]).env(name, value)).await;
        assert_contains(&server.stdout(), "SQLite");
        let line: Value = server.stderr().parse().unwrap();
        assert_contains(line["message"].as_str().unwrap(), warning);
        assert!(!server.stderr().contains("hunter2"));

        let mut command =
            Process::spawn(pushbell(folder.path(), &["app", "list"]).env(name, value));
        assert!(command.exit().await.success());
        assert_contains(&command.stderr(), warning);
    }
}

#[tokio::test]
async fn the_variables_of_docker_and_kubernetes_bring_no_warning() {
    let folder = tempfile::tempdir().unwrap();
    let variables = [
        ("PUSHBELL_SERVICE_HOST", "10.0.0.1"),
        ("PUSHBELL_SERVICE_PORT", "8080"),
        ("PUSHBELL_SERVICE_PORT_HTTP", "8080"),
        ("PUSHBELL_PORT", "tcp://10.0.0.1:8080"),
        ("PUSHBELL_PORT_8080_TCP_PROTO", "tcp"),
        ("PUSHBELL_DB_PORT", "tcp://10.0.0.2:5432"),
        ("PUSHBELL_DB_PORT_5432_TCP_PORT", "5432"),
        ("PUSHBELL_NAME", "/web/pushbell"),
        ("PUSHBELL_ENV_LANG", "C"),
    ];
    let server = ready(pushbell(folder.path(), SERVE).envs(variables)).await;
    assert_eq!(server.stderr(), "");
}

/// `--data-dir` lies beneath a file, so not even root can make it.
#[tokio::test]
async fn secrets_come_from_files_and_postgres_needs_no_data_folder() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let (folder, public, admin) = (
        tempfile::tempdir().unwrap(),
        Port::reserve(),
        Port::reserve(),
    );
    let keys = [encode([1; 32]), encode([2; 32])];
    for (file, text) in [
        ("url", format!("{}\n", database.url())),
        ("keys", keys.join("\r\n") + "\r\n"),
        ("token", format!("{TOKEN}\n")),
        ("settings.toml", "admin-token = 'beaten-by-the-file'".into()),
    ] {
        fs::write(folder.path().join(file), text).unwrap();
    }
    let command = |arguments: &[&str]| {
        let mut command = pushbell(folder.path(), arguments);
        command.envs([
            ("PUSHBELL_DATABASE_FILE", "url"),
            ("PUSHBELL_SECRET_KEY_FILE", "keys"),
            ("PUSHBELL_ADMIN_TOKEN_FILE", "token"),
            ("PUSHBELL_DATA_DIR", "token/data"),
            ("PUSHBELL_CONFIG", "settings.toml"),
            ("PUSHBELL_LISTEN", &public.address().to_string()),
            ("PUSHBELL_ADMIN_LISTEN", &admin.address().to_string()),
            ("DATABASE_URL", "another program's"),
        ]);
        command
    };

    let server = ready(&mut command(&["serve"])).await;

    assert!(!server.stderr().contains("DATABASE_URL"));
    let mut browser = Device::connect(&format!("ws://{}/", public.address()))
        .await
        .greeted()
        .await;
    browser.subscribe().await.push("hello").accepted().await;
    assert_eq!(browser.take().await.text(), "hello");
    let exported = Process::output(&mut command(&["key", "export"])).await;
    assert_eq!(exported.trim(), keys.join(","));
    let (url, token) = (format!("http://{}/", admin.address()), TOKEN.into());
    Admin { url, token }.read("status").await;
    drop(server);

    let error = Process::error(&mut command(&["serve", "--tls-listen", "127.0.0.1:0"])).await;
    assert_contains(&error, "without --tls-cert");
    let error = Process::error(
        command(&["serve"])
            .env("PUSHBELL_ADMIN_TOKEN_FILE", "")
            .env("PUSHBELL_CONFIG", ""),
    )
    .await;
    assert_contains(&error, "without --admin-token");
}

#[tokio::test]
async fn a_secret_file_that_cannot_be_used_is_named_and_not_quoted() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("empty"), "\n").unwrap();
    fs::write(folder.path().join("two"), "hunter2\nhunter2").unwrap();
    let serve = || pushbell(folder.path(), SERVE);
    for file in ["empty", "two", "postgres://me:hunter2@localhost/db"] {
        let error = Process::error(serve().env("PUSHBELL_DATABASE_FILE", file)).await;
        assert_contains(&error, "PUSHBELL_DATABASE_FILE");
        assert!(!error.contains("hunter2"), "{error}");
    }

    let both = [
        ("PUSHBELL_ADMIN_TOKEN_FILE", "empty"),
        ("PUSHBELL_ADMIN_TOKEN", TOKEN),
    ];
    assert_contains(
        &ready(serve().envs(both)).await.stderr(),
        "PUSHBELL_ADMIN_TOKEN_FILE has no effect",
    );
    Process::output(
        pushbell(folder.path(), &["manual"]).env("PUSHBELL_DATABASE_FILE", "unreadable"),
    )
    .await;
}

#[tokio::test]
async fn a_stop_while_it_waits_for_the_database_is_obeyed() {
    let (folder, silent) = (
        tempfile::tempdir().unwrap(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let url = format!(
        "postgres://{}/db?connect_timeout=600",
        silent.local_addr().unwrap()
    );
    let mut server = Process::spawn(pushbell(folder.path(), SERVE).args(["--database", &url]));
    let _connection = soon("it connects", silent.accept()).await;

    assert!(server.terminate().await.success());
}
