//! The checks that one request to `/health` allows: connection, certificate, clock and database.

use std::time::SystemTime;

use pushbell_protocol::PublicUrl;
use reqwest::header::{DATE, LOCATION};
use reqwest::tls::TlsInfo;
use reqwest::{Client, Response};
use serde_json::Value;

use super::{Findings, Verdict};
use crate::http_client;
use crate::net::{is_local, validity};

/// The clock skew that VAPID verification tolerates.
const FAILING_SKEW_SECS: u64 = 5 * 60;
/// Smaller skews are noise: `Date` has whole seconds, and a request takes time.
const WARNING_SKEW_SECS: u64 = 15;

/// `None` if there is no point in going on.
pub(super) async fn check(url: &PublicUrl, http: &Client, findings: &mut Findings) -> Option<()> {
    let response = match http.get(format!("{url}/health")).send().await {
        Ok(response) => response,
        Err(error) => {
            return unreachable(url, &http_client::root_cause(error).to_string(), findings);
        }
    };
    findings.note("connection", Verdict::Ok, format_args!("{url} answers"));
    certificate(url, &response, findings);
    clock(&response, findings);

    let (status, moved_to) = (response.status(), response.headers().get(LOCATION).cloned());
    let body = http_client::read_body(response).await.unwrap_or_default();
    let health: Value = serde_json::from_slice(&body).unwrap_or_default();
    let fault = match (
        health["status"].as_str(),
        health["version"].as_str(),
        moved_to,
    ) {
        (Some("OK"), Some(version), _) => {
            findings.note(
                "health",
                Verdict::Ok,
                format_args!("version {version}, and it reaches its database"),
            );
            return Some(());
        }
        (Some("ERROR"), ..) => {
            "the server cannot write to its database; its log has the cause".to_owned()
        }
        (.., Some(place)) => {
            format!("it redirects to {place:?}, and neither devices nor senders follow redirects")
        }
        _ if status.is_server_error() => {
            format!("/health gets {status}, so a proxy cannot reach the server behind it")
        }
        _ => format!(
            "/health gets {status}, and not Pushbell's answer; check the URL's port and path"
        ),
    };
    findings.fail("health", fault)
}

/// Matches on the error's text, since rustls's error is boxed twice by now.
fn unreachable(url: &PublicUrl, cause: &str, findings: &mut Findings) -> Option<()> {
    let Some(fault) = cause.strip_prefix("invalid peer certificate: ") else {
        let advice = match cause {
            _ if cause.contains("corrupt message") => "that port does not speak TLS; try http://",
            _ if cause.contains("HTTP version") => {
                "that port does not speak plain HTTP; try https://"
            }
            _ if cause.contains("fatal alert") => {
                "the server may have no certificate yet; its log says why"
            }
            _ => "check DNS, the firewall, and that the server listens there",
        };
        return findings.fail(
            "connection",
            format_args!("cannot reach {url} ({cause}): {advice}"),
        );
    };
    let advice = match fault {
        "UnknownIssuer" | "BadSignature" => {
            "no trusted authority has signed it; for a local CA pass its ca.pem with --ca, and otherwise serve the whole chain"
        }
        _ if fault.contains("expired") => "renew it, or set this machine's clock",
        _ if fault.contains("not valid yet") => "the server's clock or this machine's is wrong",
        _ if fault.contains("for name") => {
            "use a name that it has, or put this one in --public-url or --acme-domain"
        }
        _ => "devices will refuse it too",
    };
    findings.fail("certificate", format_args!("{fault}: {advice}"))
}

fn certificate(url: &PublicUrl, response: &Response, findings: &mut Findings) {
    let tls = response.extensions().get::<TlsInfo>();
    let (verdict, detail) = match tls.and_then(|tls| validity(tls.peer_certificate()?)) {
        Some(lifetime) => {
            let until = humantime::format_rfc3339_seconds(lifetime.end);
            let left = lifetime
                .end
                .duration_since(SystemTime::now())
                .unwrap_or_default();
            match left * 6
                < lifetime
                    .end
                    .duration_since(lifetime.start)
                    .unwrap_or_default()
            {
                true => (
                    Verdict::Warning,
                    format!("it ends at {until}, and should have been renewed by now"),
                ),
                false => (Verdict::Ok, format!("trusted, and good until {until}")),
            }
        }
        None if is_local(url) => (Verdict::Ok, "none is needed on loopback".to_owned()),
        None => (
            Verdict::Warning,
            "there is no TLS: Firefox insists on it, and credentials travel in the clear"
                .to_owned(),
        ),
    };
    findings.note("certificate", verdict, detail);
}

fn clock(response: &Response, findings: &mut Findings) {
    let date = response
        .headers()
        .get(DATE)
        .and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    let (skew, direction) = match date.map(|date| date.duration_since(SystemTime::now())) {
        Some(Ok(ahead)) => (ahead.as_secs(), "ahead of"),
        Some(Err(behind)) => (behind.duration().as_secs(), "behind"),
        None => {
            return findings.note(
                "clock",
                Verdict::Warning,
                "the answer has no Date header to compare with",
            );
        }
    };
    let apart = format!("the server's is {skew} seconds {direction} this machine's");
    match skew {
        FAILING_SKEW_SECS.. => findings.note(
            "clock",
            Verdict::Failed,
            apart + ", so good VAPID tokens can be refused; run NTP on both",
        ),
        WARNING_SKEW_SECS.. => {
            findings.note("clock", Verdict::Warning, apart + "; run NTP on both")
        }
        _ => findings.note("clock", Verdict::Ok, "it agrees with this machine's"),
    }
}
