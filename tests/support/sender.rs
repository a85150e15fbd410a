use std::time::{Duration, SystemTime};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use pushbell_protocol::base64url::encode;
use reqwest::header::{HeaderMap, HeaderValue};
use reqwest::{Client, ClientBuilder, Method, RequestBuilder};

use super::{Value, assert_contains, json};

pub(crate) fn http_client() -> ClientBuilder {
    Client::builder()
        .no_proxy()
        // A kept connection would break when a story restarts the server.
        .pool_max_idle_per_host(0)
        .tls_certs_only([])
        .timeout(Duration::from_secs(60))
}

pub(crate) fn unix_time() -> i64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap()
        .as_secs()
        .cast_signed()
}

pub(crate) fn get(url: &str) -> Push {
    Endpoint::new("", url).request(Method::GET)
}

pub(crate) struct Endpoint {
    pub(crate) channel: String,
    pub(crate) url: String,
    pub(crate) http: Client,
}

impl Endpoint {
    pub(crate) fn new(channel: &str, url: &str) -> Self {
        Self {
            channel: channel.to_owned(),
            url: url.to_owned(),
            http: http_client().build().unwrap(),
        }
    }

    /// A POST with `TTL: 60` and `Content-Encoding: aes128gcm`.
    pub(crate) fn push(&self, body: impl Into<Vec<u8>>) -> Push {
        let push = self.request(Method::POST).body(body);
        push.header("ttl", "60")
            .header("content-encoding", "aes128gcm")
    }

    /// A PUT of a form.
    pub(crate) fn put(&self, form: &str) -> Push {
        self.request(Method::PUT)
            .body(form)
            .header("content-type", "application/x-www-form-urlencoded")
    }

    /// Adds a member to this group.
    pub(crate) async fn add(&self, member: &Self) {
        self.put(&format!("op=ADD&url={}", member.url))
            .send()
            .await
            .is(200);
    }

    pub(crate) fn request(&self, method: Method) -> Push {
        Push {
            request: self.http.request(method, &self.url),
            headers: HeaderMap::new(),
        }
    }

    /// The same client, aimed elsewhere.
    pub(crate) fn at(&self, url: &str) -> Self {
        Self {
            channel: self.channel.clone(),
            url: url.to_owned(),
            http: self.http.clone(),
        }
    }
}

pub(crate) struct Push {
    request: RequestBuilder,
    headers: HeaderMap,
}

impl Push {
    pub(crate) fn header(self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.without(name).another(name, value)
    }

    pub(crate) fn another(mut self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.headers
            .append(name, HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        self.map(|request| request.body(body.into()))
    }

    pub(crate) fn map(self, change: impl FnOnce(RequestBuilder) -> RequestBuilder) -> Self {
        Self {
            request: change(self.request),
            ..self
        }
    }

    pub(crate) async fn try_send(self) -> reqwest::Result<Reply> {
        let response = self.request.headers(self.headers).send().await?;
        let (status, version, headers) = (
            response.status().as_u16(),
            response.version(),
            response.headers().clone(),
        );
        Ok(Reply {
            status,
            version,
            headers,
            body: response.text().await?,
        })
    }

    pub(crate) async fn send(self) -> Reply {
        self.try_send().await.unwrap()
    }

    pub(crate) async fn accepted(self) -> Reply {
        self.send().await.is(201)
    }
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) version: reqwest::Version,
    pub(crate) body: String,
    headers: HeaderMap,
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .unwrap_or_else(|| panic!("no {name} in {self:?}"))
            .to_str()
            .unwrap()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }

    #[track_caller]
    pub(crate) fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.body);
        self
    }

    /// Checks for Parse's error shape, with `advice` in the message.
    #[track_caller]
    pub(crate) fn failed(self, status: u16, code: u16, advice: &str) -> Self {
        let error = self.json();
        assert_eq!(error["code"], code, "{error}");
        assert_contains(error["error"].as_str().unwrap(), advice);
        self.is(status)
    }

    /// Checks for autopush's error shape, with `advice` in the message.
    #[track_caller]
    pub(crate) fn refused(self, status: u16, errno: u16, advice: &str) -> Self {
        let error = self.json();
        assert_eq!(
            (&error["code"], &error["errno"]),
            (&json!(status), &json!(errno)),
            "{error}"
        );
        assert_contains(error["message"].as_str().unwrap(), advice);
        assert!(
            error["error"].is_string() && error["more_info"].is_string(),
            "{error}"
        );
        self.is(status)
    }
}

/// Signs whatever claims a story wants.
pub(crate) struct Signer(EcdsaKeyPair);

impl Signer {
    pub(crate) fn new() -> Self {
        Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    pub(crate) fn from_pem(pem: &str) -> Self {
        let der = rcgen::KeyPair::from_pem(pem).unwrap().serialize_der();
        Self(EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &der).unwrap())
    }

    pub(crate) fn key(&self) -> String {
        encode(self.0.public_key())
    }

    pub(crate) fn token(&self, claims: &Value) -> String {
        self.sign(&format!(
            "{}.{}",
            encode(json!({ "typ": "JWT", "alg": "ES256" }).to_string()),
            encode(claims.to_string())
        ))
    }

    pub(crate) fn sign(&self, signed: &str) -> String {
        format!(
            "{signed}.{}",
            encode(
                self.0
                    .sign(&SystemRandom::new(), signed.as_bytes())
                    .unwrap()
            )
        )
    }

    /// A good header for the server at `url`.
    pub(crate) fn header_for(&self, url: &str) -> String {
        self.header(&json!({ "aud": url, "exp": unix_time() + 600 }))
    }

    pub(crate) fn header(&self, claims: &Value) -> String {
        format!("vapid t={}, k={}", self.token(claims), self.key())
    }
}
