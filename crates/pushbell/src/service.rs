//! What the long-running commands share: a log and a way to be stopped.

use std::io::{self, IsTerminal};

use anyhow::{Context, Result, anyhow, bail};
use tracing_subscriber::EnvFilter;

#[derive(clap::Args)]
pub(crate) struct Logging {
    /// What to log: error, warn, info or debug, or a filter like pushbell_store=debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: String,
}

impl Logging {
    pub(crate) fn start(&self) -> Result<()> {
        let filter = &self.log;
        // Libraries log frames and URLs at their lower levels, so a bare level speaks only for us.
        let filter = match filter.parse::<tracing::Level>() {
            Ok(level) => format!("error,pushbell={level}"),
            Err(_) if filter.contains('=') => filter.to_owned(),
            Err(_) => {
                bail!(
                    "--log must be error, warn, info or debug, or a filter like pushbell_store=debug"
                )
            }
        };
        let filter = EnvFilter::try_new(filter).context("--log is not a valid filter")?;
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr);
        logs.with_ansi(io::stderr().is_terminal())
            .try_init()
            .map_err(|error| anyhow!(error))
    }
}

/// Registers at once, so that a signal right after the banner still stops the server cleanly.
#[cfg(unix)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}
