//! `pushbell listen` and `pushbell send`.

use std::fs::{self, File};
use std::process::Command;

use pushbell_protocol::base64url::encode;

use crate::support::*;

fn listen(server: &Server, flags: &[&str]) -> Command {
    let mut command = pushbell(server.folder(), &["listen", "--server", &server.url("")]);
    command.args(flags);
    command
}

fn send(server: &Server, arguments: &[&str]) -> Command {
    let mut command = pushbell(server.folder(), &["send", "subscription.json"]);
    command.args(arguments);
    command
}

/// Subscribes and leaves.
async fn subscribe(server: &Server, flags: &[&str]) {
    Process::output(listen(server, flags).args(["--count", "0"])).await;
}

fn subscription(server: &Server) -> Value {
    serde_json::from_slice(&fs::read(server.folder().join("subscription.json")).unwrap()).unwrap()
}

#[tokio::test]
async fn the_commands_that_the_server_suggests_work_as_printed() {
    for flags in [
        &[][..],
        &["--tls-listen", "127.0.0.1:0", "--data-dir", "it's here"],
    ] {
        let server = Server::with(Backend::Sqlite, flags).await;
        let suggested = |verb| {
            let banner = server.process.stdout();
            let line = banner
                .lines()
                .find(|line| line.contains(&format!("pushbell {verb} ")))
                .unwrap();
            let mut shell = Command::new("/bin/sh");
            shell
                .current_dir(server.folder())
                .env_clear()
                .args(["-c", &format!("exec {line}")]);
            shell
        };
        let mut listener = Process::spawn(&mut suggested("listen"));
        listener.says("Listening").await;
        assert_eq!(
            Process::output(&mut suggested("send")).await,
            "Accepted; it will wait for up to 1 day.\n"
        );
        eventually("the message is printed", async || {
            listener.stdout() == "hello\n"
        })
        .await;
    }
}

#[tokio::test]
async fn the_listener_is_the_same_device_next_time_and_prints_any_message_safely() {
    let server = Server::start().await;
    subscribe(&server, &[]).await;
    let before = subscription(&server);
    fs::write(server.folder().join("bytes"), [0xff, 0]).unwrap();
    for arguments in [
        &["héllo"][..],
        &[],
        &["--file", "bytes"],
        &["\x1b[2J"],
        &["1-0", "--topic", "score"],
        &["2-0", "--topic", "score"],
    ] {
        Process::output(&mut send(&server, arguments)).await;
    }
    let endpoint = Endpoint::new("", before["endpoint"].as_str().unwrap());
    endpoint.push("not ciphertext").accepted().await;
    Process::output(&mut send(&server, &["last"])).await;

    let printed =
        Process::output(&mut pushbell(server.folder(), &["listen", "--count", "6"])).await;

    assert_eq!(
        printed,
        "héllo\n(empty message)\n(binary message) _wA\n\\u{1b}[2J\n2-0\nlast\n"
    );
    assert_eq!(subscription(&server), before);

    let sent = Process::output(&mut send(
        &server,
        &["next", "--json", "--ttl", "90d", "--urgency", "low"],
    ))
    .await;
    let printed = Process::output(&mut listen(&server, &["--count", "1", "--json"])).await;
    let [sent, printed] = [sent, printed].map(|line| serde_json::from_str::<Value>(&line).unwrap());
    let location = server.url(&format!("/m/{}", printed["version"].as_str().unwrap()));
    assert_eq!(
        sent,
        json!({ "status": 201, "ttl": 2_592_000, "location": location })
    );
    assert_eq!(
        (&printed["text"], &printed["base64url"]),
        (&json!("next"), &json!("bmV4dA"))
    );
}

#[tokio::test]
async fn the_listener_outlasts_a_crash_and_even_the_loss_of_the_database() {
    let mut server = Server::start().await;
    let mut listener = Process::spawn(&mut listen(&server, &[]));
    listener.says("Listening").await;
    let before = subscription(&server);

    server.kill_and_restart().await;
    Process::output(&mut send(&server, &["after the crash"])).await;
    listener.says("after the crash").await;
    assert_contains(&listener.stderr(), "reconnecting in");

    server.process.kill();
    fs::remove_dir_all(server.data_file("")).unwrap();
    server.kill_and_restart().await;
    eventually("there is a new subscription", async || {
        subscription(&server) != before
    })
    .await;
    Process::output(&mut send(&server, &["after the loss"])).await;
    listener.says("after the loss").await;
    assert_contains(&listener.stderr(), "senders need the new subscription");
}

#[tokio::test]
async fn two_listeners_do_not_fight_over_one_device() {
    let server = Server::start().await;
    let mut first = Process::spawn(&mut listen(&server, &[]));
    first.says("Listening").await;
    let _second = Process::spawn(&mut listen(&server, &[]));
    assert!(!first.exit().await.success());
    assert_contains(&first.stderr(), "another listener has taken over");
}

#[tokio::test]
async fn a_vapid_key_is_read_in_each_form_that_tools_write() {
    let server = Server::start().await;
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    // PKCS#8 for P-256 has the 32-byte scalar at a fixed offset.
    let (private, public) = (
        encode(&key.serialize_der()[36..68]),
        encode(key.public_key_raw()),
    );
    subscribe(&server, &["--vapid-public-key", &public]).await;
    assert_contains(
        &Process::error(&mut send(&server, &["unsigned"])).await,
        "401: this subscription is restricted to another VAPID key",
    );

    for form in [
        key.serialize_pem(),
        format!("{private}\n"),
        json!({ "publicKey": public, "privateKey": private }).to_string(),
    ] {
        fs::write(server.folder().join("key"), form).unwrap();
        Process::output(&mut send(
            &server,
            &[
                "signed",
                "--vapid-key",
                "key",
                "--subject",
                "mailto:ops@example.com",
            ],
        ))
        .await;
        assert_eq!(
            Process::output(&mut listen(
                &server,
                &["--vapid-key", "key", "--count", "1"]
            ))
            .await,
            "signed\n"
        );
    }
}

#[tokio::test]
async fn a_subscription_is_read_however_it_was_saved() {
    let server = Server::start().await;
    subscribe(&server, &[]).await;
    let mut from_browser = subscription(&server);
    from_browser["expirationTime"] = Value::Null;
    from_browser["keys"]["auth"] =
        format!("{}==", from_browser["keys"]["auth"].as_str().unwrap()).into();
    let text = format!("\u{feff}{from_browser:#}\r\n");
    let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for bytes in [
        text.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        let saved = server.folder().join("saved.json");
        fs::write(&saved, bytes).unwrap();
        Process::output(
            pushbell(server.folder(), &["send", "-", "x"]).stdin(File::open(saved).unwrap()),
        )
        .await;
    }
    assert_eq!(
        Process::output(&mut listen(&server, &["--count", "3"])).await,
        "x\nx\nx\n"
    );
}

#[tokio::test]
async fn each_mistake_is_named_and_the_saved_subscription_is_kept() {
    let server = Server::with(Backend::Sqlite, &["--tls-listen", "127.0.0.1:0"]).await;
    subscribe(&server, &[]).await;
    let before = subscription(&server);
    let write =
        |name: &str, json: Value| fs::write(server.folder().join(name), json.to_string()).unwrap();
    write("keyless.json", json!({ "endpoint": before["endpoint"] }));
    write(
        "short.json",
        json!({ "endpoint": before["endpoint"], "keys": { "p256dh": "AAAA", "auth": before["keys"]["auth"] } }),
    );
    write("relative.json", json!({ "endpoint": "/push/x" }));
    write("empty.json", json!({}));
    let fresh = |path| {
        format!(
            "listen --subscription fresh.json --server {}",
            server.socket_url(path)
        )
    };

    for (command, fault) in [
        ("send subscription.json x", "pass its ca.pem with --ca"),
        (
            &format!(
                "send subscription.json {} --ca pushbell-data/ca.pem",
                "x".repeat(6000)
            ),
            "413: the body is too large",
        ),
        (
            "send subscription.json x --ca empty.json",
            "no PEM certificate",
        ),
        (
            "send subscription.json x --vapid-key empty.json",
            "expected a P-256 private key",
        ),
        (
            "send missing.json x",
            "cannot read the subscription missing.json",
        ),
        ("send pushbell-data/ca.pem x", "it is not valid JSON"),
        ("send empty.json x", "missing field `endpoint`"),
        ("send keyless.json x", "`keys` are missing"),
        ("send short.json x", "`p256dh` must be"),
        ("send relative.json", "http or https URL"),
        (
            &format!("listen --server {}", server.socket_url("/v1/")),
            "the saved subscription is at",
        ),
        (
            &format!("listen --vapid-public-key {}", Signer::new().key()),
            "not restricted to that key",
        ),
        ("listen --state empty.json", "cannot read the saved state"),
        ("send - --file -", "not both"),
        (&fresh("/").replace("ws:", "wss:"), "does not speak TLS"),
        ("listen --vapid-key a --vapid-public-key b", "keep one"),
        (&fresh("/v1/"), "speaks SimplePush"),
        (&fresh("/nowhere"), "no WebSocket at that URL"),
        (
            "listen --subscription fresh.json --server 127.0.0.1",
            "must look like wss://",
        ),
    ] {
        assert_contains(
            &Process::error(pushbell(server.folder(), &[]).args(command.split(' '))).await,
            fault,
        );
    }
    assert_eq!(subscription(&server), before);
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let script = r#"eval "$("$0" completions bash)"
        for line in "doc" "serve --acme-do"; do
            COMP_WORDS=(pushbell $line); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            _pushbell pushbell "${COMP_WORDS[COMP_CWORD]}" "${COMP_WORDS[COMP_CWORD - 1]}"
            echo "${COMPREPLY[@]}"
        done"#;
    let mut bash = Command::new("bash");
    bash.args(["-c", script, env!("CARGO_BIN_EXE_pushbell")]);
    assert_eq!(Process::output(&mut bash).await, "doctor\n--acme-domain\n");
}
