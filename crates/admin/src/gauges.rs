use std::sync::Arc;

use crate::metrics::Labels;

/// Further gauges for `/metrics`. Give them to [`router`](crate::router)'s routes as an
/// [`Extension`](axum::Extension).
#[derive(Clone, Default)]
pub struct Gauges(pub(crate) Arc<Vec<Gauge>>);

#[derive(Clone)]
pub(crate) struct Gauge {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) labels: Labels,
    pub(crate) read: Arc<dyn Fn() -> u64 + Send + Sync>,
}

impl Gauges {
    /// Adds `pushbell_NAME`, which is read at each scrape. Add those of one name one after another.
    pub fn add(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &[(&'static str, &str)],
        read: impl Fn() -> u64 + Send + Sync + 'static,
    ) {
        let labels = labels
            .iter()
            .map(|&(label, value)| (label, value.to_owned()))
            .collect();
        let read = Arc::new(read);
        Arc::make_mut(&mut self.0).push(Gauge {
            name,
            help,
            labels,
            read,
        });
    }
}
