use std::sync::Arc;

/// Further gauges for `/metrics`. Give them to [`router`](crate::router)'s routes as an
/// [`Extension`](axum::Extension).
#[derive(Clone, Default)]
pub struct Gauges(pub(crate) Arc<Vec<Gauge>>);

#[derive(Clone)]
pub(crate) struct Gauge {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    /// With their braces, unless there are none.
    pub(crate) labels: String,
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
        let pairs = labels.iter().map(|(label, value)| {
            let value = value
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n");
            format!("{label}=\"{value}\"")
        });
        let labels = match labels {
            [] => String::new(),
            _ => format!("{{{}}}", Vec::from_iter(pairs).join(",")),
        };
        let read = Arc::new(read);
        Arc::make_mut(&mut self.0).push(Gauge {
            name,
            help,
            labels,
            read,
        });
    }
}
