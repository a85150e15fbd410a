//! Each page is one response, with its style and script inline. So it needs no further routes, works under
//! any path prefix, and its Content-Security-Policy allows only those two, by hash.

use aws_lc_rs::digest::{SHA256, digest};
use axum::body::Bytes;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

#[derive(Clone)]
pub(crate) struct Page {
    html: Bytes,
    policy: String,
}

impl Page {
    pub(crate) fn new(html: &str, script: &str) -> Self {
        // Browsers normalise line endings before they hash inline content.
        let style = include_str!("../assets/style.css").replace('\r', "");
        let script = [include_str!("../assets/common.js"), script]
            .concat()
            .replace('\r', "");
        let hash = |text: &str| STANDARD.encode(digest(&SHA256, text.as_bytes()));
        let policy = format!(
            "default-src 'none'; script-src 'sha256-{}'; style-src 'sha256-{}'; connect-src 'self'; img-src data:; \
             base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
            hash(&script),
            hash(&style)
        );
        let assets = format!("<style>{style}</style><script type=\"module\">{script}</script>");
        let head = include_str!("../assets/head.html");
        Self {
            html: format!("{head}{assets}{html}").into(),
            policy,
        }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let headers = [
            (CONTENT_SECURITY_POLICY, self.policy.as_str()),
            (CACHE_CONTROL, "no-store"),
            (REFERRER_POLICY, "no-referrer"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        (headers, Html(self.html)).into_response()
    }
}
