//! `/metrics`. Each scrape fills a new registry from counts that the store and [`Refusals`](crate::Refusals)
//! keep anyway, and from the histograms.
//!
//! The format is Prometheus's text 0.0.4. OpenMetrics would change the content type, and drop `_total` from
//! counters' `# TYPE` lines.

use std::fmt;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, prometheus_text};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{MetricType, TypedMetric};
use prometheus_client::registry::Registry;
use pushbell_store::{Activity, Census, Space};

use crate::{AdminState, Gauges, VERSION};

pub(crate) type Labels = Vec<(&'static str, String)>;

pub(crate) async fn show(
    State(state): State<Arc<AdminState>>,
    gauges: Option<Extension<Gauges>>,
) -> Result<impl IntoResponse, StatusCode> {
    let (backlog, health) = tokio::join!(state.backlog(), state.store.check_ignoring_bound());
    // The registry adds `_total` to each counter's name, and a full stop to each help text.
    let mut registry = Registry::with_prefix("pushbell");
    register_node(&mut registry, &state, health.is_ok());
    register_activity(&mut registry, &state.store.activity());
    register_space(&mut registry, state.store.space());
    state.histograms.clone().register(&mut registry);
    register_refusals(&mut registry, &state);
    if let Some((census, _)) = backlog {
        register_census(&mut registry, &census);
    }
    if let Some(Extension(gauges)) = gauges {
        register_gauges(&mut registry, &gauges);
    }
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text))
}

fn register_node(registry: &mut Registry, state: &AdminState, is_database_up: bool) {
    let version = vec![("version", VERSION.to_owned())];
    registry.register(
        "build_info",
        "The running version",
        Labelled(vec![(version, ConstGauge::new(1_u64))]),
    );
    registry.register(
        "uptime_seconds",
        "Time since this node started",
        ConstGauge::new(state.started.elapsed().as_secs()),
    );
    registry.register(
        "database_up",
        "1 if this node can use the database, as /health reports",
        ConstGauge::new(u64::from(is_database_up)),
    );
}

fn register_activity(registry: &mut Registry, activity: &Activity) {
    registry.register(
        "connections",
        "Devices connected to this node",
        ConstGauge::new(activity.connections),
    );
    registry.register(
        "messages_stored",
        "Messages and versions stored by this node",
        ConstCounter::new(activity.stored),
    );
    registry.register(
        "messages_acked",
        "Messages acked by this node's devices, or sent over PPNS",
        ConstCounter::new(activity.acked),
    );
    registry.register(
        "messages_expired",
        "Messages deleted by this node as their TTL ran out",
        ConstCounter::new(activity.expired),
    );
    registry.register(
        "commits",
        "Batches committed",
        ConstCounter::new(activity.commits),
    );
    registry.register(
        "commit_seconds",
        "Time spent on those batches",
        ConstCounter::new(activity.commit_time.as_secs_f64()),
    );
    registry.register(
        "commit_failures",
        "Batches that the database failed",
        ConstCounter::new(activity.failed_commits),
    );
    registry.register(
        "task_restarts",
        "Background tasks of the store that stopped and were restarted",
        ConstCounter::new(activity.task_restarts),
    );
    let mut gauge = |name, help, value| registry.register(name, help, ConstGauge::new(value));
    gauge(
        "write_queue_depth",
        "Writes that wait for a batch",
        activity.queued_writes,
    );
    gauge(
        "blocked_devices",
        "Devices whose writes wait for another transaction's lock",
        activity.blocked_devices,
    );
    gauge(
        "pool_connections_in_use",
        "Database connections in use",
        activity.pool_in_use,
    );
    gauge(
        "pool_connections_max",
        "The size of the pool of database connections",
        activity.pool_size,
    );
}

fn register_space(registry: &mut Registry, space: Space) {
    let mut gauge = |name, help, value| registry.register(name, help, ConstGauge::new(value));
    gauge(
        "store_bytes",
        "Bytes in the whole store",
        space.used() as f64,
    );
    let bound = space.bound().map_or(f64::INFINITY, |bound| bound as f64);
    gauge("store_max_bytes", "The most that the store may hold", bound);
}

fn register_refusals(registry: &mut Registry, state: &AdminState) {
    let counts = state.refusals.counts().into_iter();
    let series = counts.map(|((protocol, reason), count)| {
        let labels = vec![("protocol", protocol), ("reason", reason)];
        (labels, ConstCounter::new(count))
    });
    registry.register(
        "refusals",
        "Requests and connections turned down",
        Labelled(series.collect()),
    );
}

fn register_census(registry: &mut Registry, census: &Census) {
    let mut gauge = |name, help, value| registry.register(name, help, ConstGauge::new(value));
    gauge("devices", "Devices in the whole store", census.devices);
    gauge("channels", "Channels in the whole store", census.channels);
    gauge(
        "backlog_messages",
        "Messages waiting in the whole store",
        census.waiting,
    );
    gauge(
        "backlog_bytes",
        "Bytes that those count for",
        census.waiting_bytes,
    );
}

fn register_gauges(registry: &mut Registry, Gauges(gauges): &Gauges) {
    for family in gauges.chunk_by(|one, other| one.name == other.name) {
        let series = family
            .iter()
            .map(|gauge| (gauge.labels.clone(), ConstGauge::new((gauge.read)())));
        let help = family[0].help.trim_end_matches('.');
        registry.register(family[0].name, help, Labelled(series.collect()));
    }
}

/// One metric's series. Unlike the library's `Family`, it keeps their order, and has a `# TYPE` line even
/// while it is empty.
#[derive(Debug)]
struct Labelled<M>(Vec<(Labels, M)>);

impl<M: EncodeMetric + TypedMetric> EncodeMetric for Labelled<M> {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(labels, metric)| metric.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        M::TYPE
    }
}
