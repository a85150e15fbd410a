//! `--broadcast-url`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pushbell_protocol::broadcast::{self, Versions};
use pushbell_store::Store;
use reqwest::Client;
use reqwest::redirect::Policy;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};
use url::Url;

use crate::{http_client, settings};

const MAX_REDIRECTS: usize = 10;
/// A hung poll does not delay later ones until this many are in flight.
const MAX_CONCURRENT_POLLS: usize = 256;
const MIN_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct FeedArgs {
    /// Where to poll for {"broadcasts": {ID: VERSION}} [default: off]
    #[arg(long, value_name = "URL")]
    broadcast_url: Option<Url>,

    /// The time between those polls
    #[arg(long, help_heading = "Timers", value_name = "TIME", default_value = "30s", value_parser = settings::interval)]
    broadcast_interval: Duration,
}

pub(super) struct BroadcastFeed {
    url: Url,
    interval: Duration,
    http: Client,
    /// The versions that this node last saved; it writes only changes to these. So nodes that are served
    /// different copies of the feed do not keep overwriting each other, and a version from `pushbell
    /// broadcast set` stays until the feed changes that ID.
    saved: Versions,
    is_failing: bool,
}

impl BroadcastFeed {
    pub(super) fn new(args: &FeedArgs) -> Result<Option<Self>> {
        let Some(url) = args.broadcast_url.clone() else {
            return Ok(None);
        };
        ensure!(
            matches!(url.scheme(), "http" | "https"),
            "--broadcast-url must be an http or https URL"
        );
        Ok(Some(Self {
            url,
            interval: args.broadcast_interval.max(MIN_INTERVAL),
            http: http_client::builder(None)?
                .redirect(Policy::limited(MAX_REDIRECTS))
                .build()?,
            saved: Versions::new(),
            is_failing: false,
        }))
    }

    pub(super) async fn keep_polling(mut self, store: Store) {
        let (mut ticks, mut polls, mut newest) = (interval(self.interval), JoinSet::new(), None);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                began = ticks.tick(), if polls.len() < MAX_CONCURRENT_POLLS => {
                    let document = read(self.http.clone(), self.url.clone());
                    polls.spawn(async move { (Some(began), document.await) });
                }
                Some(Ok((began, document))) = polls.join_next() => {
                    // Ignore a response if a poll that started later has succeeded already.
                    if began > newest {
                        newest = if document.is_ok() { began } else { newest };
                        let outcome = self.save(document, &store).await;
                        self.log(outcome);
                    }
                }
            }
        }
    }

    /// An invalid entry is reported, and the others are still saved.
    async fn save(&mut self, document: Result<Value>, store: &Store) -> Result<()> {
        let (document, mut outcome) = (document?, Ok(()));
        for (id, version) in document["broadcasts"].as_object().into_iter().flatten() {
            let version = version.as_str().unwrap_or_default();
            if let Err(fault) = broadcast::check(id, version) {
                outcome = Err(fault.into());
            } else if self.saved.get(id).is_none_or(|saved| saved != version) {
                ensure!(
                    store.set_broadcast(id, version).await?,
                    "there are 1,000 broadcasts, which is the limit"
                );
                self.saved.insert(id.clone(), version.to_owned());
            }
        }
        outcome
    }

    fn log(&mut self, outcome: Result<()>) {
        match (
            std::mem::replace(&mut self.is_failing, outcome.is_err()),
            outcome,
        ) {
            (false, Err(error)) => tracing::warn!(
                "cannot use what --broadcast-url gives, so the last versions stand: {error:#}"
            ),
            (true, Ok(())) => tracing::info!("--broadcast-url works again"),
            _ => {}
        }
    }
}

async fn read(http: Client, url: Url) -> Result<Value> {
    let response = http
        .get(url)
        .send()
        .await
        .map_err(http_client::root_cause)?;
    ensure!(
        response.status().is_success(),
        "it answers {}",
        response.status()
    );
    let document: Option<Value> =
        serde_json::from_slice(&http_client::read_body(response).await?).ok();
    document
        .filter(|document| document["broadcasts"].is_object())
        .context(r#"it is not JSON like {"broadcasts": {…}}"#)
}
