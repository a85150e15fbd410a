//! `pushbell backup` and `pushbell move`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pushbell_postgres::Connector;
use pushbell_store::{Keys, LocalKeys, Location, OpenError, Store, transfer};

use crate::data_dir::DataDir;
use crate::files;
use crate::storage::{StorageArgs, is_postgres};
use crate::terminal::{ProgressMeter, note, own_command, print, quoted};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A new or empty folder, which becomes a complete data folder
    #[arg(value_name = "DIR")]
    target: PathBuf,

    #[command(flatten)]
    storage: StorageArgs,
}

#[derive(clap::Args)]
pub(crate) struct MoveArgs {
    /// The postgres:// URL of an empty database
    #[arg(value_name = "URL")]
    target: String,

    /// The data folder, whose server has to be stopped
    #[arg(long, value_name = "DIR", default_value = "pushbell-data")]
    data_dir: PathBuf,
}

pub(crate) async fn run(Args { target, storage }: Args) -> Result<()> {
    let is_free =
        fs::read_dir(&target).map_or(!target.exists(), |mut entries| entries.next().is_none());
    ensure!(
        is_free,
        "{} is not an empty folder, and a backup overwrites nothing",
        target.display()
    );
    let store = Store::inspect(&storage.existing_location()?).await;
    let store = store.with_context(|| storage.cannot_open())?;
    let (keys, leaves_a_key_out) = match store.read_keys(&storage.local_keys()?).await {
        Err(OpenError::NoKeyYet) => (None, false),
        Err(OpenError::MissingKey(_)) => (None, true),
        Err(other) => return Err(other.into()),
        Ok(keys) => {
            let has_given = keys.all() != keys.generated;
            (Some(keys), has_given)
        }
    };
    store.close().await;

    let folder = DataDir::at(&target);
    folder.create()?;
    let copied = write_backup(&target, &storage, keys.as_ref()).await;
    let rows = copied
        .inspect_err(|_| discard(&target))
        .context("no backup was made")?;
    if leaves_a_key_out {
        note(
            "A key in --secret-key is never written anywhere, so it is not in the backup. Keep it too.",
        );
    }
    print(format_args!(
        "Copied {rows} rows. To serve from them: {0} serve --data-dir {1}\n\
         To put them back, with the server stopped: {0} restore {1}",
        own_command(),
        quoted(&target)
    ))
}

/// The database is moved into place last, so an interrupted backup never looks complete.
pub(crate) async fn write_backup(
    target: &Path,
    storage: &StorageArgs,
    keys: Option<&Keys>,
) -> Result<u64> {
    let (folder, partial) = (DataDir::at(target), DataDir::at(&target.join("partial")));
    partial.create()?;
    partial.create_database()?;
    let rows = copy(
        &storage.location()?.0,
        &Location::Sqlite(partial.database()),
    )
    .await?;
    storage.data_dir().copy_credentials(&folder)?;
    if let Some(keys) = keys {
        folder.save_keys(keys, &LocalKeys::default())?;
    }
    fs::rename(partial.database(), folder.database())?;
    fs::remove_dir(target.join("partial"))?;
    files::sync_folder(target)?;
    Ok(rows)
}

/// The folder was empty, so all that is in it is ours.
fn discard(target: &Path) {
    for entry in fs::read_dir(target).into_iter().flatten().flatten() {
        let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
    }
}

pub(crate) async fn move_to_postgres(MoveArgs { target, data_dir }: MoveArgs) -> Result<()> {
    // Checked here, since clap's errors would print the password.
    ensure!(is_postgres(&target), "the target must be a postgres:// URL");
    let folder = DataDir::at(&data_dir);
    if !folder.database().exists() {
        bail!(
            "there is no SQLite database in {}; give the server's --data-dir",
            data_dir.display()
        );
    }
    let name = Connector::new(&target)
        .context("cannot open the target")?
        .describe();
    // Repeating a move is safe, since its target has to be empty.
    if folder.moved_to().as_ref() != Some(&name) {
        folder.check_not_moved()?;
    }
    // The server must be stopped, or messages that it accepts during the copy would be left behind.
    let lock = folder
        .is_live()
        .then(|| folder.lock_database())
        .transpose()?;
    let copied = copy(
        &Location::Sqlite(folder.database()),
        &Location::Postgres(target),
    )
    .await;
    let rows = copied.context("nothing was moved")?;
    if lock.is_none() {
        return print(format_args!(
            "Moved {rows} rows. From now on, start the server with that URL in --database.\n\
             The backup in {} is unchanged.",
            data_dir.display()
        ));
    }
    folder
        .mark_moved(&name)
        .context("the data was moved, but a server without --database would not notice")?;
    print(format_args!(
        "Moved {rows} rows. From now on, start the server with that URL in --database, and the same --data-dir.\n\
         {} is left in place; delete it once you are sure.",
        folder.database().display()
    ))
}

pub(crate) async fn copy(from: &Location, to: &Location) -> Result<u64> {
    let mut meter = ProgressMeter::new("Copying", "rows");
    Ok(transfer(from, to, move |done, total| meter.show(done, total)).await?)
}
