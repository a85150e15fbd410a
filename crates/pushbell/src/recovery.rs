//! `pushbell recovery`.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::json;

use crate::settings::interval;
use crate::storage::StorageArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    action: Action,

    #[command(flatten)]
    storage: StorageArgs,

    #[command(flatten)]
    window: WindowArgs,

    /// Print the state as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Turn it on; if it is on, its end stays as it is
    Start,
    /// Turn it off
    Stop,
    /// Say whether it is on, and until when
    Status,
}

#[derive(clap::Args)]
pub(crate) struct WindowArgs {
    /// How long recovery mode lasts
    #[arg(long, value_name = "TIME", default_value = "48h", value_parser = interval)]
    pub(crate) recovery_window: Duration,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let store = match args.action {
        Action::Status => args.storage.inspect().await?,
        Action::Start | Action::Stop => args.storage.administer().await?,
    };
    let until = match args.action {
        Action::Start => Some(store.start_recovery(args.window.recovery_window).await?),
        Action::Stop => store.stop_recovery().await.map(|()| None)?,
        Action::Status => store.recovery().await?,
    };
    store.close().await;
    let report = match args.json {
        true => json!({ "active": until.is_some(), "until": until.map(timestamp) }).to_string(),
        false => describe(until),
    };
    Ok(writeln!(io::stdout(), "{report}")?)
}

pub(crate) fn describe(until: Option<SystemTime>) -> String {
    match until {
        Some(until) => format!("Recovery mode is on until {}.", timestamp(until)),
        None => "Recovery mode is off.".to_owned(),
    }
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
