//! Counts refusals from `tracing` events. So adapters do not depend on this module, and a successful
//! request costs nothing here.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use crate::timestamp;

const MAX_RECENT: usize = 100;
/// Only a safeguard: reasons are fixed strings in the code, and there are far fewer.
const MAX_REASONS: usize = 512;

/// The refusals since the start. Clones share them.
#[derive(Clone, Default)]
pub struct Refusals(Arc<Mutex<RefusalLog>>);

#[derive(Default)]
struct RefusalLog {
    /// By protocol and reason: the count, and the last one.
    by_reason: BTreeMap<(String, String), (u64, Arc<Refusal>)>,
    recent: VecDeque<Arc<Refusal>>,
}

struct Refusal {
    at: SystemTime,
    protocol: String,
    reason: String,
    status: Option<u64>,
    detail: Option<String>,
}

impl Refusals {
    /// A layer that counts events with a `refusal` field, whatever the log level.
    pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        let is_refusal = filter_fn(|event| event.fields().field("refusal").is_some());
        RefusalLayer(self.clone()).with_filter(is_refusal.with_max_level_hint(LevelFilter::DEBUG))
    }

    pub(crate) fn total(&self) -> u64 {
        self.0
            .lock()
            .by_reason
            .values()
            .map(|(count, _)| count)
            .sum()
    }

    /// By protocol and reason.
    pub(crate) fn counts(&self) -> Vec<((String, String), u64)> {
        let record = self.0.lock();
        record
            .by_reason
            .iter()
            .map(|(key, (count, _))| (key.clone(), *count))
            .collect()
    }

    /// The latest first, in both lists.
    pub(crate) fn summary(&self) -> Value {
        let record = self.0.lock();
        let mut by_reason = Vec::from_iter(record.by_reason.values());
        by_reason.sort_by_key(|(_, last)| std::cmp::Reverse(last.at));
        let counted = |(count, last): &(u64, Arc<Refusal>)| {
            let mut json = last.to_json();
            json["count"] = json!(count);
            json
        };
        json!({
            "by_reason": Value::from_iter(by_reason.into_iter().map(counted)),
            "recent": Value::from_iter(record.recent.iter().map(|refusal| refusal.to_json())),
        })
    }
}

struct RefusalLayer(Refusals);

impl<S: Subscriber> Layer<S> for RefusalLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut refusal = Refusal {
            at: SystemTime::now(),
            protocol: String::new(),
            reason: String::new(),
            status: None,
            detail: None,
        };
        event.record(&mut refusal);
        if refusal.reason.is_empty() {
            return;
        }
        let (key, refusal) = (
            (refusal.protocol.clone(), refusal.reason.clone()),
            Arc::new(refusal),
        );
        let mut record = self.0.0.lock();
        let count = record.by_reason.get(&key).map_or(0, |&(count, _)| count);
        if count > 0 || record.by_reason.len() < MAX_REASONS {
            record.by_reason.insert(key, (count + 1, refusal.clone()));
        }
        record.recent.truncate(MAX_RECENT - 1);
        record.recent.push_front(refusal);
    }
}

impl Refusal {
    fn to_json(&self) -> Value {
        json!({
            "at": timestamp(self.at),
            "protocol": self.protocol,
            "reason": self.reason,
            "status": self.status,
            "detail": self.detail,
        })
    }
}

impl Visit for Refusal {
    fn record_u64(&mut self, field: &Field, value: u64) {
        if field.name() == "status" {
            self.status = Some(value);
        }
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "protocol" => self.protocol = format!("{value:?}"),
            "refusal" => self.reason = format!("{value:?}"),
            "detail" => self.detail = Some(format!("{value:?}")),
            _ => {}
        }
    }
}
