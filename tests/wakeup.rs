//! Sleeping devices, woken through the real relay on loopback.

use std::fs;
use std::net::SocketAddr;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use reqwest::{Certificate, Identity, Method};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, UdpSocket};

use crate::support::*;

on_both_databases!(a_sleeping_device_is_woken_for_a_message_even_after_a_crash);

const NETWORK: &str = "mcc=214,mnc=07,range=127.0.0.1/32";
/// The tests' devices are outside this one.
const OTHER_NETWORK: &str = "mcc=214,mnc=01,range=127.0.0.2/32";

/// A carrier: its CA, the certificates that it has signed, and its relay.
struct Carrier {
    relay: Process,
    port: Port,
    folder: TempDir,
}

impl Carrier {
    async fn start() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "Carrier");
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        fs::write(folder.path().join("ca.pem"), ca.pem()).unwrap();
        for name in ["relay.pem", "caller.pem", "stranger.pem"] {
            let (params, key) = (
                CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(),
                KeyPair::generate().unwrap(),
            );
            let certificate = if name == "stranger.pem" {
                params.self_signed(&key)
            } else {
                params.signed_by(&key, &ca)
            };
            fs::write(
                folder.path().join(name),
                certificate.unwrap().pem() + &key.serialize_pem(),
            )
            .unwrap();
        }
        let relay = Self::run_relay(&folder, &port).await;
        Self {
            relay,
            port,
            folder,
        }
    }

    async fn run_relay(folder: &TempDir, port: &Port) -> Process {
        let address = port.address();
        let flags = format!(
            "wakeup-relay --listen {address} --tls-cert relay.pem --tls-key relay.pem --client-ca ca.pem \
             --network {NETWORK} --network {OTHER_NETWORK}"
        );
        let mut relay = Process::spawn(pushbell(folder.path(), &[]).args(flags.split(' ')));
        relay.says("is ready").await;
        relay
    }

    fn file(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    async fn push_server(&self, backend: Backend, flags: &[&str]) -> Server {
        let (relay, caller, ca) = (
            self.port.address(),
            self.file("caller.pem"),
            self.file("ca.pem"),
        );
        let networks = [NETWORK, OTHER_NETWORK].map(|network| {
            format!("{network},relay=https://{relay}/,cert={caller},key={caller},ca={ca}")
        });
        Server::with(
            backend,
            &[
                &["--wakeup-idle", "300ms", "--network", &networks.join(";")],
                flags,
            ]
            .concat(),
        )
        .await
    }

    /// The relay's API, called with the named certificate.
    fn api(&self, identity: Option<&str>, query: &str) -> Endpoint {
        let read = |name| fs::read(self.file(name)).unwrap();
        let client =
            http_client().tls_certs_only([Certificate::from_pem(&read("ca.pem")).unwrap()]);
        let client = identity.into_iter().fold(client, |client, name| {
            client.identity(Identity::from_pem(&read(name)).unwrap())
        });
        let mut api = Endpoint::new("", &format!("https://{}/?{query}", self.port.address()));
        api.http = client.build().unwrap();
        api
    }
}

/// The hello of the protocol's document.
fn hello(uaid: &str, port: u16, mnc: &str) -> Value {
    json!({
        "uaid": uaid,
        "interface": { "ip": "127.0.0.1", "port": port.to_string() },
        "mobilenetwork": { "mcc": "214", "mnc": mnc },
    })
}

async fn connect(server: &Server, hello: Value) -> Device {
    let mut phone = Device::connect(&server.socket_url("/v1/")).await;
    assert_eq!(phone.hello(hello).await["status"], 200);
    phone
}

/// Registers first, so that no step of the story races the idle timer.
async fn registered(server: &Server) -> (String, Endpoint) {
    let mut phone = server.phone().await;
    let endpoint = phone.subscribe().await;
    (phone.uaid, endpoint)
}

async fn fall_asleep(server: &Server, hello: Value) {
    assert_eq!(connect(server, hello).await.closed().await.0, 4774);
}

async fn radio() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

async fn datagram(radio: &UdpSocket) -> String {
    let mut bytes = [0; 100];
    let length = soon("a datagram", radio.recv(&mut bytes)).await.unwrap();
    String::from_utf8_lossy(&bytes[..length]).into_owned()
}

async fn a_sleeping_device_is_woken_for_a_message_even_after_a_crash(backend: Backend) {
    let carrier = Carrier::start().await;
    let mut server = carrier.push_server(backend, &[]).await;
    let ((radio, address), (uaid, endpoint)) = (radio().await, registered(&server).await);
    fall_asleep(&server, hello(&uaid, address.port(), "07")).await;
    server.kill_and_restart().await;

    endpoint.put("version=3").send().await.is(200);

    // The second is for a phone that was slow to open its port.
    for _ in 0..2 {
        assert_eq!(datagram(&radio).await, format!("NOTIFY {address}"));
    }
    let mut phone = connect(&server, hello(&uaid, address.port(), "07")).await;
    assert_eq!(phone.take().await.0["updates"][0]["version"], 3);
    assert_eq!(phone.closed().await.0, 4774);
}

#[tokio::test]
async fn firefox_os_spelling_and_tcp_work_too() {
    let carrier = Carrier::start().await;
    let server = carrier.push_server(Backend::Sqlite, &[]).await;
    let (radio, (uaid, endpoint)) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        registered(&server).await,
    );
    let address = radio.local_addr().unwrap();
    let hostport = json!({ "ip": "127.0.0.1", "port": address.port() });
    let network = json!({ "mcc": 214, "mnc": 7, "netid": "214-07.default" });
    fall_asleep(&server, json!({ "uaid": uaid, "wakeup_hostport": hostport, "mobilenetwork": network, "protocol": "TCP" })).await;

    endpoint.put("body=wake up").send().await.is(200);

    let mut text = String::new();
    soon("a connection", radio.accept())
        .await
        .unwrap()
        .0
        .read_to_string(&mut text)
        .await
        .unwrap();
    assert_eq!(text, format!("NOTIFY {address}"));
}

#[tokio::test]
async fn only_a_device_that_can_be_woken_is_sent_to_sleep() {
    let carrier = Carrier::start().await;
    let server = carrier.push_server(Backend::Sqlite, &[]).await;
    let unconfigured = Server::with(Backend::Sqlite, &["--wakeup-idle", "1ms"]).await;
    let ((_radio, address), (uaid, endpoint)) = (radio().await, registered(&server).await);
    let port = address.port();
    endpoint.put("version=1").send().await.is(200);
    let mut unacked = connect(&server, hello(&uaid, port, "07")).await;
    unacked.peek().await;
    let awake = [
        unacked,
        connect(&unconfigured, hello("", port, "07")).await,
        connect(&server, hello("", port, "01")).await,
        connect(&server, hello("", port, "99")).await,
        connect(&server, hello("", 0, "07")).await,
        connect(
            &server,
            json!({ "interface": "nonsense", "mobilenetwork": [] }),
        )
        .await,
    ];

    // All the others have been idle for longer than these two.
    for _ in 0..2 {
        fall_asleep(&server, hello("", port, "07")).await;
    }
    for mut phone in awake {
        assert_eq!(phone.ask(json!({})).await, json!({}));
    }
}

#[tokio::test]
async fn devices_stay_connected_while_the_relay_is_down() {
    let mut carrier = Carrier::start().await;
    carrier.relay.kill();
    let mut server = carrier
        .push_server(Backend::Sqlite, &["--ping-interval", "1s"])
        .await;
    server.process.says("the relay does not answer").await;
    let (_radio, address) = radio().await;
    let mut phone = connect(&server, hello("", address.port(), "07")).await;
    // By the first Ping frame, three idle periods have passed.
    assert!(phone.frame().await.is_ping());

    carrier.relay = Carrier::run_relay(&carrier.folder, &carrier.port).await;
    let ending = loop {
        match phone.frame().await {
            tokio_tungstenite::tungstenite::Message::Close(close) => break close.unwrap(),
            other => assert!(other.is_ping()),
        }
    };
    assert_eq!(u16::from(ending.code), 4774);
}

#[tokio::test]
async fn attempts_that_an_outage_of_the_relay_used_up_are_made_again() {
    let mut carrier = Carrier::start().await;
    let mut server = carrier
        .push_server(Backend::Sqlite, &["--wakeup-attempts", "1"])
        .await;
    let ((radio, address), (uaid, endpoint)) = (radio().await, registered(&server).await);
    fall_asleep(&server, hello(&uaid, address.port(), "07")).await;
    carrier.relay.kill();
    endpoint.put("version=1").send().await.is(200);
    server.process.says("a wake-up failed").await;

    carrier.relay = Carrier::run_relay(&carrier.folder, &carrier.port).await;

    assert_eq!(datagram(&radio).await, format!("NOTIFY {address}"));
}

#[tokio::test]
async fn the_relay_serves_its_networks_to_callers_with_a_certificate() {
    let carrier = Carrier::start().await;
    let (radio, address) = radio().await;
    let api = |query: &str| carrier.api(Some("caller.pem"), query);
    let form = |ip: &str, rest: &str| format!("ip={ip}&port={}&mcc=214&{rest}", address.port());

    api("mcc=214&mnc=07")
        .request(Method::GET)
        .send()
        .await
        .is(200);
    api("mcc=214&mnc=99")
        .request(Method::GET)
        .send()
        .await
        .is(404);
    for identity in [None, Some("stranger.pem")] {
        assert!(
            carrier
                .api(identity, "")
                .put(&form("127.0.0.1", "mnc=07"))
                .try_send()
                .await
                .is_err()
        );
    }
    let closed = Port::reserve();
    for (form, status, reason) in [
        (form("127.0.0.1", "mnc=01"), 403, "outside"),
        (form("::ffff:127.0.0.1", "mnc=01"), 403, "outside"),
        (form("127.0.0.1", "mnc=99"), 404, "does not serve"),
        (form("localhost", "mnc=07"), 400, "ip must be"),
        (form("127.0.0.1", "mnc=07&protocol=sms"), 400, "udp or tcp"),
        (form("127.0.0.1", "mnc=x"), 400, "digits"),
        (
            "ip=127.0.0.1&port=65536&mcc=214&mnc=07".to_owned(),
            400,
            "port must be",
        ),
        ("x".repeat(2000), 400, "1024 bytes"),
        (
            format!(
                "ip=127.0.0.1&port={}&mcc=214&mnc=07&protocol=tcp",
                closed.address().port()
            ),
            502,
            "cannot be reached",
        ),
    ] {
        assert_contains(
            api("").put(&form).send().await.is(status).json()["message"]
                .as_str()
                .unwrap(),
            reason,
        );
    }
    assert!(
        radio.try_recv(&mut [0; 100]).is_err(),
        "a refused call sent a datagram"
    );

    let good = form("127.0.0.1", "mnc=07");
    for request in [
        api("").put(&good),
        api(&good).request(Method::PUT),
        api("").request(Method::POST).body(good.clone()),
    ] {
        request.send().await.is(200);
        assert_eq!(datagram(&radio).await, format!("NOTIFY {address}"));
    }
}

#[tokio::test]
async fn a_network_may_be_a_table_in_the_settings_and_its_faults_are_named() {
    let carrier = Carrier::start().await;
    let settings = format!(
        "listen = '127.0.0.1:0'\n[[network]]\nmcc = 214\nmnc = '07'\nrange = ['127.0.0.1', '::1/128']\n\
         relay = 'https://{}/'\ncert = 'caller.pem'\nkey = 'caller.pem'\nca = 'ca.pem'\n[[network]]\nname = 'foonet'\n",
        carrier.port.address()
    );
    fs::write(carrier.file("pushbell.toml"), settings).unwrap();
    let run = |flags: &str| {
        let mut command = pushbell(carrier.folder.path(), &[]);
        command.args(flags.split(' '));
        command
    };
    ready(&mut run("serve --config pushbell.toml"))
        .await
        .says("the relay answers")
        .await;

    let relay = format!("{NETWORK},relay=https://{}/", carrier.port.address());
    for (network, fault) in [
        ("name=push", "taken by another route"),
        ("name={x}", "only letters"),
        ("nmae=foonet", "one of the keys"),
        ("name=a,name=b", "given twice"),
        ("mcc=214,mnc=07", "needs a `range`"),
        ("mcc=214,mnc=07,range=everything", "not a range"),
        ("range=127.0.0.1", "mcc and mnc"),
        (NETWORK, "needs `relay`"),
        (
            &format!("{relay},cert=caller.pem,key=ca.pem,ca=pushbell.toml"),
            "CA must be",
        ),
        (
            &format!("{relay},cert=ca.pem,key=ca.pem"),
            "certificate and its key",
        ),
        (
            &format!(
                "{},cert=caller.pem,key=caller.pem",
                relay.replace("https", "http")
            ),
            "an https URL",
        ),
    ] {
        assert_contains(
            &Process::error(&mut run(&format!(
                "serve --listen 127.0.0.1:0 --network {network}"
            )))
            .await,
            fault,
        );
    }
    let without_ca =
        format!("wakeup-relay --tls-cert relay.pem --tls-key relay.pem --network {NETWORK}");
    assert_contains(&Process::error(&mut run(&without_ca)).await, "--client-ca");
}

#[tokio::test]
async fn a_push_to_one_node_wakes_a_device_that_fell_asleep_on_another() {
    let Some(database) = pushbell_testkit::Postgres::create().await else {
        return;
    };
    let (carrier, url) = (Carrier::start().await, database.url());
    let senders = Server::with(Backend::Postgres(database), &["--role", "endpoint"]).await;
    let flags = [
        "--role",
        "connection",
        "--database",
        url.as_str(),
        "--public-url",
        &senders.url(""),
    ];
    let devices = carrier.push_server(Backend::Sqlite, &flags).await;
    let ((radio, address), (uaid, endpoint)) = (radio().await, registered(&devices).await);
    fall_asleep(&devices, hello(&uaid, address.port(), "07")).await;

    endpoint.put("version=3").send().await.is(200);

    assert_eq!(datagram(&radio).await, format!("NOTIFY {address}"));
}
