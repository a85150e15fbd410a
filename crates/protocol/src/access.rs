//! Access tokens, whose holders may create devices and groups on a private server.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand;
use http::header::AUTHORIZATION;
use http::request::Parts;
use url::Url;
use uuid::Uuid;

use crate::{Form, PublicUrl};

/// Starts every token, so that people and secret scanners can tell what it is.
const PREFIX: &str = "pbt_";

/// The first half of a token's SHA-256, which is all that a server keeps of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TokenDigest(Uuid);

impl TokenDigest {
    /// The digest of any text that a client offers as its token.
    pub fn of(token: &str) -> Self {
        let mut half = [0; 16];
        half.copy_from_slice(&digest(&SHA256, token.trim().as_bytes()).as_ref()[..16]);
        Self(Uuid::from_bytes(half))
    }

    /// The token that a request offers: in its path, as `?token=`, or as `Authorization: Bearer`.
    /// Whoever takes a token out of the path leaves its digest in the request's extensions.
    pub fn offered_in(head: &Parts) -> Option<Self> {
        let in_query = || {
            let query = Form::parse(head.uri.query()?.as_bytes())?;
            query
                .get("token")
                .filter(|token| !token.is_empty())
                .map(Self::of)
        };
        let in_header = || {
            let (scheme, token) = head
                .headers
                .get(AUTHORIZATION)?
                .to_str()
                .ok()?
                .split_once(' ')?;
            scheme
                .eq_ignore_ascii_case("bearer")
                .then(|| Self::of(token))
        };
        head.extensions
            .get()
            .copied()
            .or_else(in_query)
            .or_else(in_header)
    }
}

impl From<Uuid> for TokenDigest {
    fn from(digest: Uuid) -> Self {
        Self(digest)
    }
}

impl From<TokenDigest> for Uuid {
    fn from(digest: TokenDigest) -> Self {
        digest.0
    }
}

/// A new token, with 160 random bits. It needs no escaping in a URL or a shell.
pub fn generate_token() -> String {
    let mut secret = [0; 20];
    rand::fill(&mut secret).expect("the system has a random source");
    format!("{PREFIX}{}", hex::encode(secret))
}

/// The WebSocket URL at which a token's holder connects.
pub fn server_url(base: &PublicUrl, token: &str) -> String {
    format!("{base}/t/{token}/").replacen("http", "ws", 1)
}

/// A server's URL without its token, so that it can be shown, or compared with another.
pub fn without_token(url: &str) -> String {
    let Ok(mut parsed) = Url::parse(url) else {
        return url.split(PREFIX).next().unwrap_or_default().to_owned();
    };
    let mut segments = Vec::from_iter(parsed.path().split('/').map(str::to_owned));
    let has_token = |pair: &[String]| pair[0] == "t" && !pair[1].is_empty();
    let in_path = segments.windows(2).rposition(has_token);
    let in_query = parsed.query_pairs().any(|(name, _)| name == "token");
    if in_path.is_none() && !in_query {
        return url.to_owned();
    }
    if let Some(start) = in_path {
        segments.drain(start..start + 2);
    }
    parsed.set_path(&segments.join("/"));
    parsed.set_query(None);
    parsed.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_loses_its_token_and_nothing_else() {
        for (url, expected) in [
            ("wss://a.test/t/pbt_1/", "wss://a.test/"),
            ("wss://a.test/t/pbt_1", "wss://a.test/"),
            ("wss://a.test/t/t/pbt_1/v1/", "wss://a.test/t/v1/"),
            ("ws://a.test:81/push/?token=pbt_1", "ws://a.test:81/push/"),
            ("wss://a.test/t/", "wss://a.test/t/"),
            ("WS://A.test", "WS://A.test"),
            ("a test/t/pbt_1/", "a test/t/"),
        ] {
            assert_eq!(without_token(url), expected);
        }
    }
}
