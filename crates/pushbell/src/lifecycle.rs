//! Logging and stop signals, for every command.

use std::io::{self, IsTerminal};
use std::process;

use anyhow::{Context, Result, bail};
use pushbell_admin::Refusals;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

/// The status that a shell reports after SIGTERM.
const TERMINATED: i32 = 143;

#[derive(clap::Args)]
pub(crate) struct Logging {
    /// What to log: error, warn, info or debug, or a filter like pushbell_store=debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: String,

    /// How to write the log
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// For people
    Text,
    /// One object per line
    Json,
}

impl Logging {
    /// Installs the logger. `refusals` counts refusal events whatever the log level.
    pub(crate) fn start(&self, refusals: Option<&Refusals>, warnings: &[String]) -> Result<()> {
        let filter = &self.log;
        // Libraries log frames and URLs at their lower levels, so a bare level applies only to Pushbell's
        // crates.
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
        let lines = fmt::layer().with_writer(io::stderr);
        let lines = match self.log_format {
            Format::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        let logs = tracing_subscriber::registry().with(lines.with_filter(filter));
        logs.with(refusals.map(Refusals::layer)).try_init()?;
        warn(warnings);
        Ok(())
    }
}

/// For commands other than servers: shows warnings, and lets a signal end the command when it is process 1
/// in a container.
pub(crate) fn prepare_command(warnings: &[String]) -> Result<()> {
    // Errors are left out, since the command reports the one that stops it.
    let is_shown = filter_fn(|event| {
        *event.level() == tracing::Level::WARN && event.target().starts_with("pushbell")
    });
    let lines = fmt::layer()
        .with_writer(io::stderr)
        .without_time()
        .with_target(false)
        .with_ansi(false);
    tracing_subscriber::registry()
        .with(lines.with_filter(is_shown))
        .try_init()?;
    warn(warnings);
    if process::id() == 1 {
        let stop = stop_signal()?;
        tokio::spawn(async {
            stop.await;
            process::exit(TERMINATED);
        });
    }
    Ok(())
}

fn warn(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}

/// Installs the signal handlers at once. Call it early: process 1 loses a signal that it has no handler
/// for.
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
