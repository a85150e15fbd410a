//! The devices: each acks what it gets, and comes back if its socket breaks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use pushbell_client::{Channel, Error, UserAgent};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Run;
use crate::terminal::progress_bar;

/// How many devices subscribe or leave at a time.
const CONCURRENCY: usize = 64;
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Fleet {
    run: Arc<Run>,
    devices: Vec<Device>,
}

struct Device {
    index: usize,
    uaid: String,
    channel: Channel,
    agent: Option<UserAgent>,
    /// When its hello was last answered, if it has been away.
    reconnected_at: Option<Instant>,
}

impl Fleet {
    pub(super) async fn subscribe(run: &Arc<Run>) -> Result<Self, Error> {
        let bar = progress_bar("Subscribing", run.args.devices.into());
        let devices = stream::iter(0..run.args.devices as usize)
            .map(|index| Device::subscribe(run, index))
            .buffered(CONCURRENCY)
            .inspect(|_| bar.inc(1));
        Ok(Self {
            run: run.clone(),
            devices: devices.try_collect().await?,
        })
    }

    pub(super) fn endpoints(&self) -> impl Iterator<Item = &str> {
        self.devices.iter().map(|device| &*device.channel.endpoint)
    }

    pub(super) fn reconnect_times(&self) -> impl Iterator<Item = Instant> {
        self.devices
            .iter()
            .filter_map(|device| device.reconnected_at)
    }

    /// Has every device listen for as long as `work` takes. Those that are away connect, all at once.
    pub(super) async fn listen_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let (stop, mut listening) = (CancellationToken::new(), JoinSet::new());
        for mut device in self.devices.drain(..) {
            // A token each, or every poll of every device would take one lock.
            let (run, stop) = (self.run.clone(), stop.child_token());
            listening.spawn(async move {
                device.listen(&run, &stop).await;
                device
            });
        }
        let outcome = work.await;
        stop.cancel();
        self.devices = listening.join_all().await;
        outcome
    }

    /// Connects those that are away, a few at a time.
    pub(super) async fn reconnect(&mut self) {
        self.each(async |device, run| _ = device.connect(run).await)
            .await;
    }

    pub(super) async fn disconnect(&mut self) {
        self.each(async |device, _| device.disconnect().await).await;
    }

    /// Unsubscribes every channel, to leave little data on the server. The devices' own rows expire.
    pub(super) async fn unsubscribe(mut self) {
        self.each(async |device, _| {
            if let Some(agent) = &mut device.agent {
                let _ = agent.unsubscribe(&device.channel.id).await;
            }
        })
        .await;
    }

    /// Runs `step` on every device. Gives up after `--patience` in all, since on a hung server each device
    /// would wait for its own timeout.
    async fn each(&mut self, step: impl AsyncFn(&mut Device, &Run)) {
        let all = stream::iter(&mut self.devices)
            .for_each_concurrent(CONCURRENCY, |device| step(device, &self.run));
        let _ = timeout(self.run.args.patience, all).await;
    }
}

impl Device {
    async fn subscribe(run: &Run, index: usize) -> Result<Self, Error> {
        let mut agent = UserAgent::connect(&run.args.server, None, &run.trust).await?;
        Ok(Self {
            index,
            uaid: agent.uaid().to_owned(),
            channel: agent.subscribe(Some(&run.key.public_key())).await?,
            agent: Some(agent),
            reconnected_at: None,
        })
    }

    async fn connect(&mut self, run: &Run) -> Result<&mut UserAgent, Error> {
        let agent = match self.agent.take() {
            Some(agent) => agent,
            None => {
                let connecting = UserAgent::connect(&run.args.server, Some(&self.uaid), &run.trust);
                let agent = Box::pin(connecting).await?;
                self.reconnected_at = Some(Instant::now());
                agent
            }
        };
        Ok(self.agent.insert(agent))
    }

    async fn listen(&mut self, run: &Run, stop: &CancellationToken) {
        while self.receive(run, stop).await.is_err() {
            self.agent = None;
            run.tracker.note_disconnection();
            stop.run_until_cancelled(sleep(RECONNECT_PAUSE)).await;
        }
    }

    /// `stop` never takes effect between a message and its ack.
    async fn receive(&mut self, run: &Run, stop: &CancellationToken) -> Result<(), Error> {
        let index = self.index;
        let connected = stop.run_until_cancelled(self.connect(run)).await;
        let Some(agent) = connected.transpose()? else {
            return Ok(());
        };
        while let Some(notification) = stop.run_until_cancelled(agent.next()).await.transpose()? {
            let body = notification.payload.as_ref().map(|payload| &*payload.data);
            run.tracker
                .receive(index, body.unwrap_or_default(), Instant::now());
            agent.ack(&notification).await?;
        }
        Ok(())
    }

    async fn disconnect(&mut self) {
        if let Some(agent) = self.agent.take() {
            let _ = agent.close().await;
        }
    }
}
