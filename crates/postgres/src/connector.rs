//! Finds a server that matches `target_session_attrs`, and logs in.

use std::net::IpAddr;
use std::sync::Once;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, Connection, PgConnection};
use tokio::time::timeout;
use url::Url;

use crate::candidates::PreferredIndex;
use crate::host::Host;
use crate::parameters::Parameters;
use crate::target::SessionTarget;
use crate::tls::{Encryption, TlsSettings};
use crate::{Error, tunnel};

/// The default `connect_timeout`, per address. libpq's default is to wait without limit.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);

/// Connects to the servers in a parsed Postgres URL. It has no `Debug`, since it may hold a
/// password.
pub struct Connector {
    hosts: Vec<Host>,
    preferred_host: PreferredIndex,
    login: Vec<(String, String)>,
    targets: &'static [SessionTarget],
    timeout: Duration,
    tls: TlsSettings,
    plaintext_warning: Once,
}

/// The host, address and encryption for one connection attempt.
#[derive(Clone, Copy)]
struct ServerRoute<'a> {
    host: &'a Host,
    /// `None` for a Unix socket.
    address: Option<IpAddr>,
    encryption: Encryption,
}

impl Connector {
    /// Reads a URL, with the `PG…` variables as defaults. Logs a warning for each parameter that has no effect.
    pub fn new(url: &str) -> Result<Self, Error> {
        let mut parameters = Parameters::parse(url)?.with_environment();
        let seconds = parameters
            .take("connect_timeout")
            .map(|text| text.trim().parse());
        let connector = Self {
            hosts: Host::take_all(&mut parameters)?,
            preferred_host: PreferredIndex::default(),
            login: parameters.take_login(),
            targets: SessionTarget::take(&mut parameters)?,
            timeout: match seconds {
                Some(Ok(seconds @ 1_i32..)) => Duration::from_secs(seconds.unsigned_abs().into()),
                Some(Ok(_)) | None => DEFAULT_TIMEOUT,
                Some(Err(_)) => return Err(Error::new("connect_timeout must be whole seconds")),
            },
            tls: TlsSettings::take(&mut parameters)?,
            plaintext_warning: Once::new(),
        };
        for name in parameters.finish()? {
            tracing::warn!("the Postgres parameter {name:?} has no effect in Pushbell");
        }
        Ok(connector)
    }

    /// The database and its servers, with no password.
    pub fn describe(&self) -> String {
        let hosts = Vec::from_iter(self.hosts.iter().map(Host::to_string)).join(", ");
        match self.login.iter().find(|(name, _)| name == "dbname") {
            Some((_, database)) => format!("the Postgres database {database:?} at {hosts}"),
            None => format!("Postgres at {hosts}"),
        }
    }

    /// Makes the connector skip servers that are not writable.
    pub fn for_writing(mut self) -> Result<Self, Error> {
        match self.targets {
            [SessionTarget::ReadOnly | SessionTarget::Standby] => {
                return Err(Error::new(
                    "Pushbell has to write, so target_session_attrs must be read-write",
                ));
            }
            [SessionTarget::Standby, ..] => {
                tracing::warn!(
                    "target_session_attrs=prefer-standby has no effect, since Pushbell has to write"
                );
            }
            _ => {}
        }
        self.targets = &[SessionTarget::ReadWrite];
        Ok(self)
    }

    /// Connects to the first suitable server, starting with the one that last worked.
    pub async fn connect(&self) -> Result<PgConnection, Error> {
        Ok(self.find().await?.0)
    }

    /// Options for the server that [`Connector::connect`] picks. Use them at once, and for one
    /// connection only. They are for a `PgListener`, which has to open its own connection.
    pub async fn options(&self) -> Result<PgConnectOptions, Error> {
        let (connection, route) = self.find().await?;
        let _ = connection.close().await;
        self.options_for(route).await
    }

    async fn find(&self) -> Result<(PgConnection, ServerRoute<'_>), Error> {
        let mut found = Err(Error::new("the URL names no server"));
        for &target in self.targets {
            let attempt = |index| self.try_host(&self.hosts[index], target);
            found = self
                .preferred_host
                .try_each(self.hosts.len(), attempt)
                .await;
            if found.is_ok() {
                break;
            }
        }
        found
    }

    async fn try_host<'a>(
        &self,
        host: &'a Host,
        target: SessionTarget,
    ) -> Result<(PgConnection, ServerRoute<'a>), Error> {
        let addresses = &host.addresses().await?;
        let attempt = |index: usize| async move {
            let result = timeout(
                self.timeout,
                self.try_address(host, addresses[index], target),
            )
            .await;
            let seconds = self.timeout.as_secs();
            result
                .unwrap_or_else(|_| {
                    Err(Error(format!(
                        "no answer within {seconds} seconds (connect_timeout)"
                    )))
                })
                .map_err(|error| Error(format!("{host}: {error}")))
        };
        host.preferred_address
            .try_each(addresses.len(), attempt)
            .await
    }

    async fn try_address<'a>(
        &self,
        host: &'a Host,
        address: Option<IpAddr>,
        target: SessionTarget,
    ) -> Result<(PgConnection, ServerRoute<'a>), Error> {
        let attempts = address.map_or(&[Encryption::Off][..], |_| self.tls.attempts());
        let mut failures = Vec::new();
        for &encryption in attempts {
            let route = ServerRoute {
                host,
                address,
                encryption,
            };
            match host
                .stalled_logins
                .log_in(address, host.port, self.options_for(route))
                .await
            {
                Ok(mut connection) => {
                    if let (Encryption::Off, [failure]) = (encryption, &failures[..]) {
                        self.plaintext_warning.call_once(|| {
                            tracing::warn!("connecting to {host} without TLS, as this sslmode allows, after: {failure}");
                        });
                    }
                    let Err(error) = target.check(&mut connection).await else {
                        return Ok((connection, route));
                    };
                    let _ = connection.close().await;
                    return Err(error);
                }
                Err(error) => failures.push(error.0),
            }
        }
        failures.dedup();
        Err(Error(failures.join(", and then ")))
    }

    async fn options_for(
        &self,
        ServerRoute {
            host,
            address,
            encryption,
        }: ServerRoute<'_>,
    ) -> Result<PgConnectOptions, Error> {
        // The options are built from a URL, because only then does sqlx look for the password in
        // `.pgpass`.
        let mut url = Url::parse_with_params("postgres://", &self.login).map_err(Error::new)?;
        url.query_pairs_mut()
            .append_pair("host", &host.name)
            .append_pair("port", &host.port.to_string());
        let options = PgConnectOptions::from_url(&url)
            .map_err(Error::new)?
            .ssl_mode(PgSslMode::Disable)
            // PgBouncer refuses a start-up parameter that it does not know.
            .extra_float_digits(None)
            .disable_statement_logging();
        let Some(address) = address else {
            return Ok(options);
        };
        let options = options.hostaddr(address);
        match encryption {
            Encryption::Off => Ok(options),
            Encryption::On => match self.tls.verified()? {
                None => self.tls.unverified(options),
                Some(config) => {
                    tunnel::open(options, (address, host.port).into(), &host.name, config)
                        .await
                        .map_err(Error::new)
                }
            },
        }
    }
}
