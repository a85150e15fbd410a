//! `pushbell status` and `pushbell lookup`, which ask a running server's operator API.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::data_dir::DataDir;
use crate::table::{table, text};
use crate::terminal::{print, print_json};
use crate::{files, http_client};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The server's data folder, where it keeps its admin URL and token
    #[arg(long, value_name = "DIR", default_value = "pushbell-data")]
    data_dir: PathBuf,

    /// The URL of its --admin-listen, instead
    #[arg(long, value_name = "URL")]
    admin_url: Option<String>,

    /// Its admin token, instead
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    admin_token: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct LookupArgs {
    /// An endpoint's URL, a message's or its receipt's, or a device's UAID
    target: String,

    #[command(flatten)]
    common: Args,
}

struct Api {
    http: reqwest::Client,
    url: String,
    token: String,
}

impl Api {
    fn find(args: &Args) -> Result<Self> {
        let folder = DataDir::at(&args.data_dir);
        let read = |given: &Option<String>, what, file: PathBuf| match given {
            Some(given) => Ok(given.trim().to_owned()),
            None if file.exists() => {
                files::load(what, &file, |text| anyhow::Ok(text.trim().to_owned()))
            }
            None => bail!(
                "there is no {what} in {}; start the server with --admin-listen, or give its --data-dir",
                args.data_dir.display()
            ),
        };
        let url = read(&args.admin_url, "admin URL", folder.admin_url())?;
        Ok(Self {
            http: http_client::builder(None)?.no_proxy().build()?,
            url: if url.contains("://") {
                url
            } else {
                format!("http://{url}")
            },
            token: read(&args.admin_token, "admin token", folder.admin_token())?,
        })
    }

    async fn ask(&self, route: &str, target: Option<&str>) -> Result<Value> {
        let url = format!("{}/api/{route}", self.url.trim_end_matches('/'));
        let request = match target {
            Some(target) => self
                .http
                .post(url)
                .body(json!({ "target": target }).to_string()),
            None => self.http.get(url),
        };
        let response = request
            .bearer_auth(&self.token)
            .send()
            .await
            .map_err(http_client::root_cause);
        let response =
            response.with_context(|| format!("cannot reach the server at {}", self.url))?;
        let status = response.status();
        let answer: Value =
            serde_json::from_slice(&http_client::read_body(response).await?).unwrap_or_default();
        ensure!(status != 401, "that is not this server's admin token");
        ensure!(
            !answer.is_null() && answer.get("errno").is_none(),
            "{} is not the address of an --admin-listen",
            self.url
        );
        ensure!(status.is_success(), "{}", text(&answer["message"]));
        Ok(answer)
    }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let api = Api::find(&args)?;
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
    let uptime = humantime::format_duration(Duration::from_secs(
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

pub(crate) async fn look_up(LookupArgs { target, common }: LookupArgs) -> Result<()> {
    let found = Api::find(&common)?.ask("lookup", Some(&target)).await?;
    if common.json {
        return print_json(found);
    }
    let (mut out, device) = (String::new(), &found["device"]);
    match found["message_state"].as_str() {
        Some("unknown") => writeln!(out, "Message  no longer waiting, and has no receipt")?,
        Some(state) => writeln!(out, "Message  {state}")?,
        None => {}
    }
    if device.is_null() {
        writeln!(out, "Device   gone")?;
    } else {
        let presence = ["connected", "asleep"]
            .into_iter()
            .find(|state| device[state] == true);
        writeln!(
            out,
            "Device   {}, {}, seen since {}",
            presence.unwrap_or("away"),
            text(&device["protocol"]),
            text(&device["seen_at"])
        )?;
        writeln!(
            out,
            "         channels: {}, bytes waiting: {}",
            device["channels"], device["waiting_bytes"]
        )?;
    }
    out += &table(
        &found["channels"],
        &[
            ("CHANNEL", "id"),
            ("WAITING", "waiting"),
            ("BLOCKED", "blocked"),
            ("VAPID KEY HASH", "key_hash"),
        ],
    );
    print(out.trim_end())
}
