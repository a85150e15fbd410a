//! `pushbell key`.

use std::time::SystemTime;

use anyhow::Result;
use pushbell_protocol::SecretKey;
use pushbell_store::Store;

use crate::storage::StorageArgs;
use crate::terminal::print;

#[derive(clap::Args)]
pub(crate) struct Args {
    action: Action,

    #[command(flatten)]
    storage: StorageArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Print the keys, as --secret-key takes them
    Export,
    /// Generate a key for new URLs; the older keys go on opening theirs
    Rotate,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let store = match args.action {
        Action::Export => args.storage.inspect().await?,
        Action::Rotate => args.storage.administer().await?,
    };
    let report = match args.action {
        Action::Export => export(&store, &args.storage).await,
        Action::Rotate => rotate(&store, &args.storage).await,
    };
    store.close().await;
    print(report?)
}

async fn export(store: &Store, storage: &StorageArgs) -> Result<String> {
    let keys = store.read_keys(&storage.local_keys()?).await?;
    Ok(Vec::from_iter(keys.all().iter().map(SecretKey::expose)).join(","))
}

async fn rotate(store: &Store, storage: &StorageArgs) -> Result<String> {
    let local = storage.local_keys()?;
    let from = store.rotate_key(&local).await??;
    // Each server saves its own copy, but none may be running.
    if !local.saved.is_empty() {
        storage
            .data_dir()
            .save_keys(&store.read_keys(&local).await?, &local)?;
    }
    let seconds = from
        .duration_since(SystemTime::now())
        .unwrap_or_default()
        .as_secs()
        + 1;
    Ok(format!(
        "A new key will seal endpoint URLs within {seconds} s, with no restart. Those issued so far go on working.\n\
         Back up again, or export the keys: older copies lack this one."
    ))
}
