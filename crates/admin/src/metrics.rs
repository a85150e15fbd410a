//! Prometheus's text format. The labels written here are the program's own words, and need no escaping.

use std::fmt::{Display, Write};
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use crate::{Console, Gauges, VERSION};

pub(crate) async fn show(
    State(console): State<Arc<Console>>,
    gauges: Option<Extension<Gauges>>,
) -> impl IntoResponse {
    let mut out = Exposition::default();
    let (backlog, health) = tokio::join!(console.backlog(), console.store.check());
    let now = console.store.activity();
    out.family("build_info", "gauge", "The running version.");
    out.sample("build_info", &format!("{{version=\"{VERSION}\"}}"), 1);
    out.gauge(
        "uptime_seconds",
        "Time since this node started.",
        console.started.elapsed().as_secs(),
    );
    out.gauge(
        "connections",
        "Devices connected to this node.",
        now.connections,
    );
    out.gauge(
        "database_up",
        "1 if this node can use the database, as /health reports.",
        u8::from(health.is_ok()),
    );
    out.counter(
        "messages_stored_total",
        "Messages and versions stored by this node.",
        now.stored,
    );
    out.counter(
        "messages_acked_total",
        "Messages acked by this node's devices, or sent over PPNS.",
        now.acked,
    );
    out.counter(
        "messages_expired_total",
        "Messages deleted by this node as their TTL ran out.",
        now.expired,
    );
    out.counter("commits_total", "Batches committed.", now.commits);
    out.counter(
        "commit_seconds_total",
        "Time spent on those batches.",
        now.commit_time.as_secs_f64(),
    );
    out.counter(
        "commit_failures_total",
        "Batches that the database failed.",
        now.failed_commits,
    );
    out.family(
        "refusals_total",
        "counter",
        "Requests and connections turned down.",
    );
    for ((protocol, reason), count) in console.refusals.counts() {
        out.sample(
            "refusals_total",
            &format!("{{protocol=\"{protocol}\",reason=\"{reason}\"}}"),
            count,
        );
    }
    if let Some((census, _)) = backlog {
        out.gauge("devices", "Devices in the whole store.", census.devices);
        out.gauge("channels", "Channels in the whole store.", census.channels);
        out.gauge(
            "backlog_messages",
            "Messages waiting in the whole store.",
            census.waiting,
        );
        out.gauge(
            "backlog_bytes",
            "Bytes that those count for.",
            census.waiting_bytes,
        );
    }
    let Extension(Gauges(gauges)) = gauges.unwrap_or_default();
    for family in gauges.chunk_by(|one, other| one.name == other.name) {
        out.family(family[0].name, "gauge", family[0].help);
        for gauge in family {
            out.sample(gauge.name, &gauge.labels, (gauge.read)());
        }
    }
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        out.0,
    )
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help);
        self.sample(name, "", value);
    }

    fn counter(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "counter", help);
        self.sample(name, "", value);
    }

    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(
            self.0,
            "# HELP pushbell_{name} {help}\n# TYPE pushbell_{name} {kind}"
        );
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = writeln!(self.0, "pushbell_{name}{labels} {value}");
    }
}
