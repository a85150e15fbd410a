use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, Response};

use crate::{Error, Trust};

const TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) fn client(trust: &Trust) -> Result<Client, Error> {
    let http = Client::builder()
        .tls_backend_preconfigured(trust.config(&["h2", "http/1.1"]))
        .redirect(Policy::none())
        .timeout(TIMEOUT)
        .build();
    http.map_err(|error| Error::network(&error))
}

pub(crate) async fn start_of_body(response: &mut Response, limit: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < limit
        && let Ok(Some(chunk)) = response.chunk().await
    {
        body.extend(chunk);
    }
    body.truncate(limit);
    body
}
