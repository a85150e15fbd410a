use std::fs;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use reqwest::Method;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use uuid::Uuid;

use super::{Backend, Device, Endpoint, Port, Process, Provider, Push, Server, Thing, Value, json};

pub(crate) type Tls = tokio_rustls::client::TlsStream<TcpStream>;

/// A server with the PPNS, APNs and feedback listeners, and one app.
pub(crate) struct AppServer {
    server: Server,
    pub(crate) app: App,
    pub(crate) ppns: Port,
    pub(crate) apns: Port,
    pub(crate) feedback: Port,
}

/// What `pushbell app create --json` printed.
#[derive(Clone)]
pub(crate) struct App(pub(crate) Value);

impl App {
    pub(crate) fn get(&self, field: &str) -> &str {
        self.0[field]
            .as_str()
            .unwrap_or_else(|| panic!("no {field} in {}", self.0))
    }

    /// Adopts a P-256 certificate, since making an RSA key takes a while.
    pub(crate) async fn create(server: &Server, name: &str, flags: &[&str]) -> Self {
        let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        fs::write(server.folder().join("adopted.pem"), made.cert.pem()).unwrap();
        let mut app = Self::run(
            server,
            &[&["create", name, "--certificate", "adopted.pem"], flags].concat(),
        )
        .await;
        app.0["certificate_pem"] = (made.cert.pem() + &made.signing_key.serialize_pem()).into();
        app
    }

    /// Runs `pushbell app … --json`.
    pub(crate) async fn run(server: &Server, arguments: &[&str]) -> Self {
        let mut command = server.command(&[&["app"], arguments, &["--json"]].concat());
        Self(serde_json::from_str(&Process::output(&mut command).await).unwrap())
    }
}

impl AppServer {
    pub(crate) async fn start() -> Self {
        Self::on(Backend::Sqlite).await
    }

    pub(crate) async fn on(backend: Backend) -> Self {
        Self::with(backend, &[]).await
    }

    pub(crate) async fn with(backend: Backend, flags: &[&str]) -> Self {
        Self::under(&[], backend, flags).await
    }

    /// `launcher` is as for [`Server::under`].
    pub(crate) async fn under(launcher: &[String], backend: Backend, flags: &[&str]) -> Self {
        Self::launch(launcher, backend, flags, None).await
    }

    /// Another node on the same Postgres.
    pub(crate) async fn second_node(&self) -> Self {
        let Backend::Postgres(database) = &self.backend else {
            unreachable!()
        };
        Self::launch(
            &[],
            Backend::Sqlite,
            &["--database", database.url().as_str()],
            Some(self.app.clone()),
        )
        .await
    }

    async fn launch(
        launcher: &[String],
        backend: Backend,
        flags: &[&str],
        app: Option<App>,
    ) -> Self {
        let ports = [(); 3].map(|()| Port::reserve());
        let [ppns, apns, feedback] = ports.each_ref().map(|port| port.address().to_string());
        let listeners = [
            "--ppns-listen",
            &ppns,
            "--apns-listen",
            &apns,
            "--feedback-listen",
            &feedback,
        ];
        let server = Server::under(launcher, backend, &[&listeners, flags].concat()).await;
        let app = match app {
            Some(app) => app,
            None => App::create(&server, "trains", &[]).await,
        };
        let [ppns, apns, feedback] = ports;
        Self {
            server,
            app,
            ppns,
            apns,
            feedback,
        }
    }

    /// Trusts the local CA, and presents the app's certificate if there is an app.
    pub(crate) fn tls_config(&self, app: Option<&App>) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(self.data_file("ca.pem")).unwrap())
            .unwrap();
        let config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let Some(pem) = app.map(|app| app.get("certificate_pem").as_bytes()) else {
            return config.with_no_client_auth();
        };
        let chain = vec![CertificateDer::from_pem_slice(pem).unwrap()];
        config
            .with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(pem).unwrap())
            .unwrap()
    }

    pub(crate) async fn provider(&self) -> Provider {
        self.provider_of(Some(&self.app)).await
    }

    pub(crate) async fn provider_of(&self, app: Option<&App>) -> Provider {
        Provider(connect(self.apns.address(), self.tls_config(app)).await)
    }

    /// A device on the PPNS port that has said nothing yet.
    pub(crate) async fn stranger(&self) -> Thing {
        Thing::new(connect(self.ppns.address(), self.tls_config(None)).await)
    }

    /// A PPNS device whose handshake has been accepted, and for which nothing was waiting.
    pub(crate) async fn thing(&self, id: &str) -> Thing {
        let mut thing = self.reconnect(id, Value::Null).await;
        thing.assert_nothing_waits().await;
        thing
    }

    pub(crate) async fn reconnect(&self, id: &str, last: Value) -> Thing {
        let mut thing = self.stranger().await;
        let handshake = json!({ "oauth_key": self.app.get("app_id"), "installation_id": id, "v": "e1.0.0", "last": last });
        thing.write(format!("{handshake}\n")).await;
        thing
    }

    /// A browser with a channel for the app, and that channel's endpoint and device token.
    pub(crate) async fn app_subscriber(&self) -> (Device, Endpoint, String) {
        let (mut browser, channel) = (self.browser().await, Uuid::new_v4().to_string());
        let reply = browser
            .register_for_app(&channel, self.app.get("app_id"))
            .await;
        let endpoint = Endpoint::new(&channel, reply["pushEndpoint"].as_str().unwrap());
        (
            browser,
            endpoint,
            reply["deviceToken"].as_str().unwrap().to_owned(),
        )
    }

    /// A request to Parse's REST API, with one of the app's keys.
    pub(crate) fn parse(&self, key: &str, method: Method, path: &str, body: Value) -> Push {
        self.parse_as(&self.app, key, method, path, body)
    }

    pub(crate) fn parse_as(
        &self,
        app: &App,
        key: &str,
        method: Method,
        path: &str,
        body: Value,
    ) -> Push {
        let header = match key {
            "client_key" => "x-parse-client-key",
            "rest_key" => "x-parse-rest-api-key",
            _ => "x-parse-master-key",
        };
        let request = Endpoint::new("", &self.url(path)).request(method);
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        request
            .header("x-parse-application-id", app.get("app_id"))
            .header(header, app.get(key))
            .body(body)
    }

    /// Creates or updates an installation, and returns all of it.
    pub(crate) async fn install(&self, id: &str, mut fields: Value) -> Value {
        fields["installationId"] = id.into();
        let saved = self
            .parse("client_key", Method::POST, "/1/installations", fields)
            .send()
            .await
            .json();
        let path = format!(
            "/1/installations/{}",
            saved["objectId"]
                .as_str()
                .unwrap_or_else(|| panic!("{saved}"))
        );
        self.parse("client_key", Method::GET, &path, Value::Null)
            .send()
            .await
            .is(200)
            .json()
    }

    pub(crate) async fn token_of(&self, id: &str) -> String {
        self.install(id, json!({})).await["deviceToken"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub(crate) fn parse_push(&self, body: Value) -> Push {
        self.parse("rest_key", Method::POST, "/1/push", body)
    }

    pub(crate) async fn alert(&self, id: &str, text: &str) {
        let push = json!({ "where": { "installationId": id }, "data": { "alert": text } });
        assert_eq!(
            self.parse_push(push).send().await.is(200).json(),
            json!({ "result": true })
        );
    }
}

impl Deref for AppServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for AppServer {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

/// By address, so with no SNI, like the Python providers.
pub(crate) async fn connect(address: SocketAddr, config: ClientConfig) -> Tls {
    let tcp = TcpStream::connect(address).await.unwrap();
    tcp.set_nodelay(true).unwrap();
    TlsConnector::from(Arc::new(config))
        .connect(address.ip().into(), tcp)
        .await
        .unwrap()
}
