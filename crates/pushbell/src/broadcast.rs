//! `pushbell broadcast`.

use anyhow::{Result, ensure};
use pushbell_protocol::broadcast;
use pushbell_store::Store;
use serde_json::json;

use crate::storage::StorageArgs;
use crate::terminal::{print, print_json};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show each broadcast's version
    List {
        /// Print them as JSON, as --broadcast-url takes them
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        storage: StorageArgs,
    },
    /// Set a version, and tell the devices that have subscribed to it
    Set {
        /// Like remote-settings/monitor_changes
        id: String,

        /// Any text; Firefox expects a timestamp in double quotes
        #[arg(id = "new_version", value_name = "VERSION")]
        version: String,

        #[command(flatten)]
        storage: StorageArgs,
    },
    /// Remove a broadcast
    Remove {
        /// Its ID
        id: String,

        #[command(flatten)]
        storage: StorageArgs,
    },
}

pub(crate) async fn run(command: Command) -> Result<()> {
    let (Command::List { storage, .. }
    | Command::Set { storage, .. }
    | Command::Remove { storage, .. }) = &command;
    let store = match command {
        Command::List { .. } => storage.inspect().await?,
        Command::Set { .. } | Command::Remove { .. } => storage.administer().await?,
    };
    let outcome = perform(&command, &store).await;
    store.close().await;
    outcome
}

async fn perform(command: &Command, store: &Store) -> Result<()> {
    match command {
        Command::List { json, .. } => {
            let versions = store.read_broadcasts().await?;
            if *json {
                return print_json(json!({ "broadcasts": versions }));
            }
            if versions.is_empty() {
                return print("There are no broadcasts.");
            }
            versions
                .iter()
                .try_for_each(|(id, version)| print(format_args!("{id}  {version}")))
        }
        Command::Set { id, version, .. } => {
            broadcast::check(id, version)?;
            ensure!(
                store.set_broadcast(id, version).await?,
                "there are 1,000 broadcasts, which is the limit; remove some"
            );
            print("Set.")
        }
        Command::Remove { id, .. } => {
            ensure!(
                store.remove_broadcast(id).await?,
                "no broadcast has that ID"
            );
            print("Removed.")
        }
    }
}
