//! `pushbell import`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pushbell_import::{Counts, Progress, Report, Source, Tables};
use pushbell_protocol::autopush::Keys;
use pushbell_store::Store;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::storage::StorageArgs;
use crate::terminal::{ProgressMeter, print, print_json};

/// The most unreadable rows to list in the JSON. Standard error lists them all.
const MAX_JSON_ROWS: usize = 1_000;
/// How long running servers take to load the imported keys. Until then they would answer 404.
const KEY_PROPAGATION: Duration = Duration::from_secs(1);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Read autopush-rs's Postgres or Redis; every endpoint goes on working, and a rerun is safe
    Autopush(Args),
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Its db_dsn: a postgres:// or redis:// URL
    #[arg(long, value_name = "URL")]
    from: Option<String>,

    /// Its crypto_keys, like [KEY1,KEY2]; they are kept in the database
    #[arg(long, value_name = "KEYS", allow_hyphen_values = true)]
    crypto_keys: Vec<String>,

    /// Its auth_keys, if it has bridged devices; likewise
    #[arg(long, value_name = "KEYS", allow_hyphen_values = true)]
    auth_keys: Vec<String>,

    /// Read and check everything, and write nothing
    #[arg(long)]
    dry_run: bool,

    /// Print the counts as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    storage: StorageArgs,

    /// The schema in its db_settings
    #[arg(long, help_heading = "Its Postgres", value_name = "NAME")]
    schema: Option<String>,

    /// The table of users
    #[arg(long, help_heading = "Its Postgres", value_name = "NAME", default_value = Tables::default().router)]
    router_table: String,

    /// The table of channels
    #[arg(long, help_heading = "Its Postgres", value_name = "NAME", default_value = Tables::default().meta)]
    meta_table: String,

    /// The table of messages
    #[arg(long, help_heading = "Its Postgres", value_name = "NAME", default_value = Tables::default().message)]
    message_table: String,
}

pub(crate) async fn run(Command::Autopush(args): Command) -> Result<()> {
    // Checked here, since clap would not count the settings file, and its errors would print secrets.
    let url = args
        .from
        .as_deref()
        .context("give autopush's database in --from")?;
    let mut keys = Keys::default();
    for list in &args.crypto_keys {
        keys.merge(&Keys::parse(list, "")?);
    }
    for list in &args.auth_keys {
        keys.merge(&Keys::parse("", list)?);
    }
    ensure!(
        keys.has_crypto_keys(),
        "give autopush's --crypto-keys; without them, none of its endpoints would work"
    );
    let mut tables = Tables::default();
    tables.schema = args.schema.clone();
    [tables.router, tables.meta, tables.message] =
        [&args.router_table, &args.meta_table, &args.message_table].map(String::clone);
    let source = Source::connect(url.trim(), &tables).await?;

    let mut progress = ImportProgress {
        meter: ProgressMeter::new("Importing", "devices"),
        unreadable: Vec::new(),
    };
    let report = if args.dry_run {
        pushbell_import::run(source, None, &keys, &mut progress).await?
    } else {
        args.storage.prepare()?;
        let store = args.storage.administer().await?;
        let report = import(source, &store, &mut keys, &mut progress).await;
        store.close().await;
        report.context("the import stopped; run it again to finish")?
    };
    drop(progress.meter);
    if args.json {
        let mut json = json!(report);
        (json["dry_run"], json["unreadable_rows"]) =
            (args.dry_run.into(), progress.unreadable.into());
        print_json(json)?;
    } else {
        print(summary(&report, args.dry_run))?;
    }
    check_report(&report, &keys)
}

async fn import(
    source: Source,
    store: &Store,
    keys: &mut Keys,
    progress: &mut ImportProgress,
) -> Result<Report> {
    *keys = store.add_autopush_keys(keys).await?;
    let (report, ()) = tokio::join!(
        pushbell_import::run(source, Some(store), keys, progress),
        sleep(KEY_PROPAGATION)
    );
    Ok(report?)
}

struct ImportProgress {
    meter: ProgressMeter,
    unreadable: Vec<Value>,
}

impl Progress for ImportProgress {
    fn advance(&mut self, done: u64, total: u64) {
        self.meter.show(done, total);
    }

    fn unreadable(&mut self, row: String, reason: &str) {
        self.meter.note(format_args!("Cannot read {row}: {reason}"));
        if self.unreadable.len() < MAX_JSON_ROWS {
            self.unreadable
                .push(json!({ "row": row, "reason": reason }));
        }
    }
}

fn summary(report: &Report, is_dry_run: bool) -> String {
    let mut lines = vec![format!(
        "{:10}{:>12}{:>12}{:>12}{:>12}",
        "", "found", "imported", "removed", "unreadable"
    )];
    for (name, counts) in [
        ("Devices", report.devices),
        ("Channels", report.channels),
        ("Messages", report.messages),
    ] {
        let Counts {
            found,
            imported,
            removed,
            unreadable,
            ..
        } = counts;
        lines.push(format!(
            "{name:10}{found:>12}{imported:>12}{removed:>12}{unreadable:>12}"
        ));
    }
    lines.push(format!(
        "\nMessages that were acked, expired or unsubscribed already: {}",
        report.finished_messages
    ));
    for (bridge, devices) in &report.bridges {
        lines.push(format!(
            "Devices that need a --bridge for {bridge}: {devices}"
        ));
    }
    if report.messages_of_other_keys > 0 {
        lines.push(format!(
            "Messages whose IDs no crypto key opens: {}",
            report.messages_of_other_keys
        ));
    }
    lines.extend(is_dry_run.then(|| "This was a dry run, so nothing was written.".to_owned()));
    lines.join("\n")
}

/// Fails where switching over now would end subscriptions.
fn check_report(report: &Report, keys: &Keys) -> Result<()> {
    ensure!(
        report.devices.found > 0,
        "no device was found; check the database in --from"
    );
    ensure!(
        report.messages.found == 0 || report.messages_of_other_keys < report.messages.found,
        "these are not that server's --crypto-keys, so its endpoints would not work; run this again with the right ones"
    );
    ensure!(
        report.bridges.is_empty() || keys.has_auth_keys(),
        "bridged devices cannot show who they are without --auth-keys; run this again with them"
    );
    Ok(())
}
