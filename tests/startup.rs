//! Settings, the data folder and the secret key.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use pushbell_protocol::base64url::encode;

use crate::support::*;

on_both_databases!(the_key_is_private_and_stays_out_of_the_logs_with_all_other_secrets);

async fn the_key_is_private_and_stays_out_of_the_logs_with_all_other_secrets(backend: Backend) {
    let mut server =
        Server::with(backend, &["--log", "trace", "--tls-listen", "127.0.0.1:0"]).await;
    let (mut browser, endpoint) = server.subscriber().await;
    let token = endpoint.url.rsplit('/').next().unwrap();
    let endpoint = endpoint.at(&server.url(&format!("/push/{token}")));
    endpoint.push("a private matter").accepted().await;
    endpoint
        .push("a private matter")
        .without("ttl")
        .send()
        .await
        .is(400);
    browser.take().await;
    browser.send("a private matter").await;
    browser.closed().await;

    for file in fs::read_dir(server.data_file(""))
        .unwrap()
        .map(Result::unwrap)
    {
        let expected = if file.file_name() == "ca.pem" {
            0o644
        } else {
            0o600
        };
        assert_eq!(
            file.metadata().unwrap().permissions().mode() & 0o777,
            expected,
            "{file:?}"
        );
    }
    server.process.terminate().await;
    let log = server.process.stdout() + &server.process.stderr();
    assert_contains(&log, "refused a request");
    let key = fs::read_to_string(server.data_file("secret.key")).unwrap();
    for secret in [
        key.trim(),
        &browser.uaid,
        token,
        "a private matter",
        &encode("a private matter"),
    ] {
        assert!(!log.contains(secret), "{secret} is in {log}");
    }
}

#[tokio::test]
async fn the_key_and_the_database_each_outlive_the_other() {
    let mut server = Server::start().await;
    let (_browser, endpoint) = server.subscriber().await;
    let push = async || endpoint.push("x").send().await;

    fs::remove_file(server.data_file("secret.key")).unwrap();
    server.kill_and_restart().await;
    push().await.is(201);

    server.lose_database().await;
    server.kill_and_restart().await;
    // Not 404: the token still opens.
    push().await.refused(503, 125, "lost data");
}

#[tokio::test]
async fn a_given_key_rotates_but_cannot_be_dropped_by_accident() {
    let (old, new) = (encode([1; 32]), encode([0xfb; 32]));
    let mut server = Server::with(Backend::Sqlite, &["--secret-key", &old]).await;
    let (_browser, endpoint) = server.subscriber().await;
    server.process.kill();
    let serve = |keys: &str| {
        pushbell(
            server.folder(),
            &[
                "serve",
                "--listen",
                &server.address().to_string(),
                "--secret-key",
                keys,
            ],
        )
    };

    assert_contains(
        &Process::error(&mut serve(&new)).await,
        "sealed with a secret key that is not here",
    );
    let mut doomed = serve(&format!("{},{old}", encode([3; 32])));
    assert_contains(
        &Process::error(doomed.args(["--tls-listen", &server.address().to_string()])).await,
        "cannot listen",
    );
    let _rotated = ready(&mut serve(&format!("{new},{old}"))).await;
    endpoint.push("x").accepted().await;
    assert!(!server.data_file("secret.key").exists());
}

#[tokio::test]
async fn a_second_server_on_the_same_sqlite_file_is_refused() {
    let server = Server::start().await;
    let error = Process::error(&mut pushbell(
        server.folder(),
        &["serve", "--listen", "127.0.0.1:0"],
    ))
    .await;
    assert_contains(&error, "another `pushbell serve` is using pushbell-data");
    server.browser().await.assert_nothing_waits().await;
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let settings = "\u{feff}listen = '127.0.0.1:0'\r\npublic_url = 'https://file.example'\r\nmax-body = 4096\r\nttl = '1h'\r\n";
    fs::write(folder.path().join("pushbell.toml"), settings).unwrap();
    let mut command = pushbell(folder.path(), &["serve"]);
    command
        .env("PUSHBELL_CONFIG", "pushbell.toml")
        .env("PUSHBELL_PUBLIC_URL", "");
    assert_contains(&ready(&mut command).await.stdout(), "https://file.example");
    command.env("PUSHBELL_PUBLIC_URL", "https://variable.example");
    assert_contains(
        &ready(&mut command).await.stdout(),
        "https://variable.example",
    );
    command.args(["--public-url", "https://flag.example"]);
    assert_contains(&ready(&mut command).await.stdout(), "https://flag.example");
}

#[tokio::test]
async fn a_bad_setting_is_named_and_secrets_are_not_repeated() {
    let server = Server::start().await;
    fs::write(
        server.folder().join("typo.toml"),
        "pubic-url = 'https://push.example.com'",
    )
    .unwrap();
    fs::write(
        server.folder().join("unquoted.toml"),
        "\nsecret-key = hunter2",
    )
    .unwrap();
    let nobody_listens = Port::reserve();
    for (flags, fault) in [
        (
            "--config typo.toml",
            "`pubic-url` is not a setting; the nearest is `public-url`",
        ),
        ("--config unquoted.toml", "line 2 is not valid TOML"),
        ("--config missing.toml", "cannot use missing.toml"),
        ("--listen 8080", "a host and a port"),
        (
            &format!("--listen {}", server.address()),
            "choose another address with --listen",
        ),
        (
            "--public-url push.example.com",
            "like https://push.example.com",
        ),
        ("--retry-interval 0", "more than zero"),
        ("--max-ttl 9999years", "a time like"),
        ("--listen unix:", "expected a path"),
        (
            "--listen unix:nowhere/http.sock",
            "choose another path with --listen",
        ),
        ("--proxy-protocol", "in --trusted-proxy"),
        (
            "--admin-listen 127.0.0.1:0 --admin-token hunter2",
            "--admin-token is not valid",
        ),
        ("--database postgres://me:hunter2/x@localhost/db", "as %2F"),
        ("--database postgres://me:1/hunter2@localhost/db", "as %2F"),
        (
            "--database postgres://me:x?hunter2=1@localhost/db",
            "percent-encode",
        ),
        (
            "--database postgres://me:hunter2@localhost/db?sslmode=hunter2",
            "check --database: sslmode must be",
        ),
        (
            "--database postgres://me@localhost/db?password=hunter2&sslcrl=x",
            "`sslcrl`",
        ),
        ("--log loud", "--log must be"),
        ("--tls-cert cert.pem", "go together"),
        ("--secret-key hunter2", "32 bytes in base64"),
        (
            "--database mysql://me:hunter2@localhost/db",
            "takes a postgres:// URL",
        ),
        (
            &format!(
                "--database postgres://me:hunter2@{}/db",
                nobody_listens.address()
            ),
            "refused",
        ),
    ] {
        let mut command = pushbell(server.folder(), &["serve", "--data-dir", "second"]);
        let error = Process::error(
            command
                .env("PUSHBELL_LISTEN", "127.0.0.1:0")
                .args(flags.split(' ')),
        )
        .await;
        assert_contains(&error, fault);
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
async fn a_misspelt_variable_is_named_and_other_programs_variables_are_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let serve = || pushbell(folder.path(), &["serve", "--listen", "127.0.0.1:0"]);

    let error =
        Process::error(serve().env("PUSHBELL_PUBLIK_URL", "https://push.example.com")).await;

    assert_contains(&error, "the nearest is PUSHBELL_PUBLIC_URL");
    let of_kubernetes = [
        "PUSHBELL_PORT",
        "PUSHBELL_SERVICE_HOST",
        "PUSHBELL_PORT_8080_TCP",
    ];
    ready(serve().envs(of_kubernetes.map(|name| (name, "x")))).await;
}
