//! `pushbell app`.

mod credentials;
mod provider;

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use pushbell_store::{App, Store};
use serde_json::{Value, json};

use self::credentials::{CredentialKind, ExistingCredentials, IssuedCredentials};
use crate::settings::printable_word;
use crate::storage::CommandArgs;
use crate::terminal;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create an app, and print its credentials once; any that you give are adopted instead
    Create {
        /// Your name for it
        #[arg(value_parser = printable_word)]
        name: String,

        /// Adopt this Parse application ID
        #[arg(long, value_name = "ID", value_parser = printable_word)]
        app_id: Option<String>,

        #[command(flatten)]
        existing: ExistingCredentials,

        #[command(flatten)]
        common: CommandArgs,
    },
    /// List the apps
    List(CommandArgs),
    /// Replace the credentials that you give or name, or else all that senders use
    Rotate {
        /// The app's name or ID
        name: String,

        /// Generate these; devices in the field hold the client key
        #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
        only: Vec<CredentialKind>,

        #[command(flatten)]
        existing: ExistingCredentials,

        #[command(flatten)]
        common: CommandArgs,
    },
    /// Remove an app with its installations; its device tokens stop working for good
    Remove {
        /// The app's name or ID
        name: String,

        #[command(flatten)]
        common: CommandArgs,
    },
}

/// What a command prints, for programs and for people.
struct Report {
    json: Value,
    text: String,
}

pub(crate) async fn run(command: Command) -> Result<()> {
    let (Command::Create { common, .. }
    | Command::List(common)
    | Command::Rotate { common, .. }
    | Command::Remove { common, .. }) = &command;
    if matches!(command, Command::Create { .. }) {
        common.storage.prepare()?;
    }
    let store = match command {
        Command::List(_) => common.storage.inspect().await?,
        _ => common.storage.administer().await?,
    };
    let report = match &command {
        Command::Create {
            name,
            app_id,
            existing,
            ..
        } => create(&store, name, app_id.clone(), existing).await?,
        Command::List(_) => list(&store.apps().await?),
        Command::Rotate {
            name,
            only,
            existing,
            ..
        } => rotate(&store, find(&store, name).await?, only, existing).await?,
        Command::Remove { name, .. } => remove(&store, find(&store, name).await?).await?,
    };
    let printed = match common.json {
        true => writeln!(io::stdout(), "{}", report.json),
        false => writeln!(
            io::stdout(),
            "{}",
            terminal::printable(report.text.trim_end())
        ),
    };
    store.close().await;
    printed.context("the command took effect, but its result could not be printed")
}

async fn create(
    store: &Store,
    name: &str,
    id: Option<String>,
    existing: &ExistingCredentials,
) -> Result<Report> {
    let id = id.unwrap_or_else(credentials::api_key);
    let mut issued = existing.read()?;
    for kind in CredentialKind::ALL {
        issued.generate(kind, name, &id)?;
    }
    store
        .create_app(name, &id, &issued.credentials)
        .await?
        .with_context(|| format!("cannot create `{name}`"))?;
    Ok(show(name, &id, &issued, "Created"))
}

async fn rotate(
    store: &Store,
    app: Arc<App>,
    only: &[CredentialKind],
    existing: &ExistingCredentials,
) -> Result<Report> {
    let mut issued = existing.read()?;
    let is_unspecified = only.is_empty() && issued.is_empty();
    for &kind in if is_unspecified {
        &CredentialKind::FOR_SENDERS
    } else {
        only
    } {
        issued.generate(kind, app.name(), app.id())?;
    }
    let rotated = store.rotate_app(app.clone(), &issued.credentials).await?;
    rotated.with_context(|| format!("cannot change `{}`", app.name()))?;
    Ok(show(app.name(), app.id(), &issued, "Changed"))
}

async fn remove(store: &Store, app: Arc<App>) -> Result<Report> {
    let installations = store.remove_app(&app).await?;
    Ok(Report {
        json: json!({ "name": app.name(), "app_id": app.id(), "installations": installations }),
        text: format!(
            "Removed the app {}. Installations deleted with it: {installations}.",
            app.name()
        ),
    })
}

fn list(apps: &[Arc<App>]) -> Report {
    let created = |app: &App| humantime::format_rfc3339_seconds(app.created_at()).to_string();
    let width = apps.iter().map(|app| app.name().len()).max().unwrap_or(0);
    let line = |app: &Arc<App>| format!("{:width$}  {}  {}\n", app.name(), created(app), app.id());
    Report {
        json: apps
            .iter()
            .map(|app| pushbell_admin::describe_app(app))
            .collect(),
        text: match apps {
            [] => "There are no apps. `pushbell app create NAME` makes one.".to_owned(),
            apps => apps.iter().map(line).collect(),
        },
    }
}

fn show(name: &str, id: &str, issued: &IssuedCredentials, verb: &str) -> Report {
    let fields = [("name", name), ("app_id", id)]
        .into_iter()
        .chain(issued.fields());
    let fields: Vec<_> = fields.collect();
    let mut text = format!(
        "{verb} the app {name}. Keep what follows: the server cannot show its secrets again.\n\n"
    );
    for &(field, value) in &fields[1..] {
        text += &match field.ends_with("_pem") {
            true => format!("\n{field}\n{value}"),
            false => format!("{field:21}{value}\n"),
        };
    }
    Report {
        json: fields.into_iter().collect(),
        text,
    }
}

async fn find(store: &Store, name: &str) -> Result<Arc<App>> {
    let apps = store.apps().await?;
    let named = apps.iter().find(|app| app.name() == name);
    let app = named
        .or_else(|| apps.iter().find(|app| app.id() == name))
        .cloned();
    app.with_context(|| {
        format!("there is no app `{name}`; `pushbell app list` shows those that exist")
    })
}
