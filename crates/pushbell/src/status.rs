//! `pushbell status`.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::admin_api::{Api, ApiArgs};
use crate::data_dir::DataDir;
use crate::files;
use crate::storage::DEFAULT_DATA_DIR;
use crate::table::{table, text};
use crate::terminal::{in_words, print, print_json};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The server's data folder, where it keeps its admin URL and token
    #[arg(long, value_name = "DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,

    #[command(flatten)]
    api: ApiArgs,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let folder = DataDir::at(&args.data_dir);
    if !args.api.has_url() {
        files::wait_for(&folder.admin_url()).await;
    }
    let api = Api::find(&args.api, &folder)?;
    let mut all = api.ask("status", None).await?;
    ensure!(
        all.is_object(),
        "{} is not the address of an --admin-listen",
        api.url
    );
    all["refusals"] = api.ask("refusals", None).await?;
    // These need the database. Without it, the rest is still worth seeing.
    let stored = tokio::try_join!(api.ask("nodes", None), api.ask("blocked-keys", None));
    (all["nodes"], all["blocked_keys"]) = stored.as_ref().cloned().unwrap_or_default();
    if args.json {
        print_json(all)?
    } else {
        print(overview(&all)?.trim_end())?
    }
    stored.map(drop)
}

fn overview(all: &Value) -> Result<String> {
    let (mut out, backlog) = (String::new(), &all["backlog"]);
    let uptime = in_words(Duration::from_secs(
        all["uptime_seconds"].as_u64().unwrap_or(0),
    ));
    writeln!(
        out,
        "Pushbell {} at {}, up {uptime}\n",
        text(&all["version"]),
        text(&all["public_url"])
    )?;
    writeln!(
        out,
        "  Connected  {} of {} devices",
        all["connections"],
        text(&backlog["devices"])
    )?;
    writeln!(
        out,
        "  Waiting    {} messages, {} bytes",
        text(&backlog["messages"]),
        text(&backlog["bytes"])
    )?;
    // A server of an earlier release does not say.
    if let Some(used) = all["store"]["bytes"].as_u64() {
        let bound = all["store"]["max_bytes"].as_u64();
        let bound = bound.map_or("with no bound".to_owned(), |bound| {
            format!("of at most {bound}")
        });
        writeln!(out, "  Store      {used} bytes, {bound}")?;
    }
    for (label, field) in [
        ("Stored", "stored"),
        ("Acked", "acked"),
        ("Refused", "refused"),
    ] {
        writeln!(
            out,
            "  {label:11}{} a second, {} in all",
            all["per_second"][field], all["totals"][field]
        )?;
    }
    out += &table(
        &all["nodes"],
        &[
            ("NODE", "name"),
            ("DEVICES", "connections"),
            ("STORED", "stored"),
            ("ACKED", "acked"),
        ],
    );
    out += &table(
        &all["refusals"]["by_reason"],
        &[
            ("REFUSAL", "reason"),
            ("PROTOCOL", "protocol"),
            ("COUNT", "count"),
            ("LAST", "at"),
            ("DETAIL", "detail"),
        ],
    );
    Ok(out
        + &table(
            &all["blocked_keys"],
            &[("BLOCKED KEY", "key_hash"), ("SINCE", "blocked_at")],
        ))
}
