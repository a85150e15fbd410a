use std::fmt;
use std::str::FromStr;

use url::Url;

/// The address at which senders reach a server, written without a trailing slash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicUrl(Url);

/// Some text is not a [`PublicUrl`].
#[derive(Debug, thiserror::Error)]
#[error(
    "expected an http or https URL with no user, query or fragment, like https://push.example.com"
)]
#[non_exhaustive]
pub struct InvalidPublicUrl;

impl PublicUrl {
    /// Scheme, host and port: what VAPID tokens name as their audience.
    pub fn origin(&self) -> String {
        self.0.origin().ascii_serialization()
    }

    /// The host name or address, without the brackets of IPv6.
    pub fn host(&self) -> &str {
        self.0
            .host_str()
            .unwrap_or_default()
            .trim_matches(['[', ']'])
    }

    /// The path under which the server is hosted, without a trailing slash, and so usually empty.
    pub fn path(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    /// Whether senders use TLS.
    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }

    /// The same server at another of its ports.
    pub fn at_port(&self, port: u16) -> Self {
        let mut url = self.0.clone();
        let _ = url.set_port(Some(port));
        Self(url)
    }

    /// Whether a VAPID audience means this server. Libraries drop the port or the scheme, or add a
    /// path, so those forms are accepted. The host must always match.
    pub(crate) fn is_audience(&self, audience: &str) -> bool {
        let url = match audience.contains("://") {
            true => Url::parse(audience),
            false => Url::parse(&format!("{}://{audience}", self.0.scheme())),
        };
        url.is_ok_and(|url| {
            let port_fits = url.port().is_none() || url.port() == self.0.port_or_known_default();
            url.host() == self.0.host() && port_fits
        })
    }
}

impl FromStr for PublicUrl {
    type Err = InvalidPublicUrl;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text).map_err(|_| InvalidPublicUrl)?;
        let plain = matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none();
        plain.then_some(Self(url)).ok_or(InvalidPublicUrl)
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}
