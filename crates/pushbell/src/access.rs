//! `pushbell access`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pushbell_admin::describe_token;
use pushbell_protocol::access::{TokenDigest, generate_token, server_url};
use pushbell_store::{AccessToken, Store};
use serde_json::{Value, json};

use crate::settings::{interval, printable_word};
use crate::storage::CommandArgs;
use crate::table::table;
use crate::terminal::{confirm, count_of, note, own_command, print, print_json};

/// The public URL of a server that is started with no flags.
pub(crate) const DEFAULT_PUBLIC_URL: &str = "http://127.0.0.1:8080";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create a token, and print it once, with the server URL for its holder's devices
    Create {
        /// Your name for it, such as its holder's
        #[arg(value_parser = printable_word)]
        name: String,

        /// How many devices it may have at a time [default: any number]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        max_devices: Option<u32>,

        /// After how long it creates nothing more, like 30d; its devices go on working [default: never]
        #[arg(long, value_name = "TIME", value_parser = interval)]
        expires: Option<Duration>,

        #[command(flatten)]
        common: CommandArgs,
    },
    /// List the tokens
    List(CommandArgs),
    /// End a token, and disconnect and forget its devices and groups
    Revoke {
        /// The token's name
        name: String,

        /// Do not ask first
        #[arg(long, short)]
        yes: bool,

        #[command(flatten)]
        common: CommandArgs,
    },
}

pub(crate) async fn run(command: Command) -> Result<()> {
    let store = match &command {
        Command::Create { common, .. } => {
            common.storage.prepare()?;
            common.storage.administer().await?
        }
        Command::List(common) => common.storage.inspect_current().await?,
        Command::Revoke { common, .. } => common.storage.administer().await?,
    };
    let outcome = match command {
        Command::Create {
            name,
            max_devices,
            expires,
            common,
        } => create(&store, &name, max_devices, expires, common.json).await,
        Command::List(common) => list(&store, common.json).await,
        Command::Revoke { name, yes, common } => revoke(&store, &name, yes, common.json).await,
    };
    store.close().await;
    outcome
}

async fn create(
    store: &Store,
    name: &str,
    max_devices: Option<u32>,
    lifetime: Option<Duration>,
    as_json: bool,
) -> Result<()> {
    let base = match store.saved_public_url().await? {
        Some(url) => url,
        None => {
            note(format_args!(
                "No server has recorded its public URL yet, so the server URL assumes {DEFAULT_PUBLIC_URL}."
            ));
            DEFAULT_PUBLIC_URL.parse()?
        }
    };
    let token = generate_token();
    let creating = store.create_access_token(name, TokenDigest::of(&token), max_devices, lifetime);
    ensure!(
        creating.await?,
        "there is an access token of that name already"
    );
    let url = server_url(&base, &token);
    if as_json {
        let mut report = describe_token(&find(store, name).await?);
        (report["token"], report["server_url"]) = (token.into(), url.into());
        return print_json(report);
    }
    print(format_args!(
        "Created the access token {name}. It is shown only this once.\n\n  \
         Token       {token}\n  \
         Server URL  {url}\n\n\
         Give that URL to Firefox as dom.push.serverURL, to Sunup, or to `{} listen --server`.",
        own_command()
    ))
}

async fn list(store: &Store, as_json: bool) -> Result<()> {
    let tokens = store.access_tokens().await?;
    let mut rows = Vec::from_iter(tokens.iter().map(describe_token));
    if as_json {
        return print_json(rows.into());
    }
    if tokens.is_empty() {
        return print("There are no access tokens.");
    }
    for (row, token) in rows.iter_mut().zip(&tokens) {
        row["state"] = Value::from(match token.expires_at {
            _ if token.is_revoked => "revoked",
            Some(time) if time <= store.time() => "expired",
            _ => "valid",
        });
    }
    let columns = [
        ("NAME", "name"),
        ("STATE", "state"),
        ("DEVICES", "devices"),
        ("LIMIT", "max_devices"),
        ("GROUPS", "groups"),
        ("EXPIRES", "expires_at"),
    ];
    print(table(&rows.into(), &columns).trim_matches('\n'))
}

async fn revoke(store: &Store, name: &str, is_confirmed: bool, as_json: bool) -> Result<()> {
    let mut token = find(store, name).await?;
    if !is_confirmed {
        let holdings = holdings(&token);
        confirm(format_args!(
            "Revoke {name}, and forget its {holdings} with all their subscriptions and messages?"
        ))?;
        // The answer may have taken a while.
        token = find(store, name).await?;
    }
    let revoked = store.revoke_access_token(token.digest).await;
    revoked.context("the revocation has not finished; run the command again")?;
    match as_json {
        true => {
            print_json(json!({ "name": name, "devices": token.devices, "groups": token.groups }))
        }
        false => print(format_args!(
            "Revoked {name}, and forgot its {}.",
            holdings(&token)
        )),
    }
}

fn holdings(token: &AccessToken) -> String {
    let devices = count_of(token.devices, "device");
    match token.groups {
        0 => devices,
        groups => format!("{devices} and {}", count_of(groups, "group")),
    }
}

async fn find(store: &Store, name: &str) -> Result<AccessToken> {
    let mut tokens = store.access_tokens().await?.into_iter();
    Ok(tokens
        .find(|token| token.name == name)
        .ok_or(pushbell_admin::Error::UnknownToken)?)
}
