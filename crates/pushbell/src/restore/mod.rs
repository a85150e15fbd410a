//! `pushbell restore`.

mod changes;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use pushbell_store::{Location, OpenError, Store};
use tempfile::TempDir;

use self::changes::AccessRules;
use crate::data_dir::DataDir;
use crate::storage::StorageArgs;
use crate::terminal::{ProgressMeter, own_command, print, printable, quoted};
use crate::{backup, files};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder that `pushbell backup` has made
    #[arg(value_name = "DIR")]
    backup: PathBuf,

    #[command(flatten)]
    storage: StorageArgs,
}

pub(crate) async fn run(Args { backup, storage }: Args) -> Result<()> {
    let (source, folder) = (DataDir::at(&backup), storage.data_dir());
    let (target, _) = storage.location()?;
    ensure!(
        source.database().exists(),
        "{} is not a backup: it has no pushbell.db",
        backup.display()
    );
    ensure!(
        backup.canonicalize().ok() != folder.path().canonicalize().ok(),
        "the backup is the data folder itself; give the server's --data-dir"
    );
    source.check_not_moved()?;
    let stage = stage(&source, &folder).await;
    let stage = stage.context("this backup cannot be used, so nothing was changed")?;
    let staged = DataDir::at(stage.path());
    let after = AccessRules::read(&Location::Sqlite(staged.database()), &source).await?;

    let _lock = ensure_stopped(&target, &storage).await?;
    // A restore is often needed because this cannot be read.
    let before = AccessRules::read(&target, &folder).await.ok();
    let kept = keep(&target, &storage).await;
    let kept = kept.context("cannot keep a copy of the present data, so nothing was changed")?;
    if !matches!(target, Location::Sqlite(_)) {
        // Nothing locks nodes out of Postgres, and keeping a copy takes a while.
        ensure_stopped(&target, &storage).await?;
    }
    restore_credentials(&source, &folder)?;
    match target {
        Location::Sqlite(_) => install_file(&staged, &folder)?,
        _ => install_rows(&staged, &target).await?,
    }

    print(format_args!("Restored {}.", backup.display()))?;
    for line in changes::describe(before.as_ref(), &after) {
        print(printable(&line))?;
    }
    kept.map_or(Ok(()), |kept| {
        print(format_args!(
            "What it replaced is kept. To go back: {} restore {}",
            own_command(),
            quoted(&kept)
        ))
    })
}

/// Verifies the backup, and copies it into a temporary folder with this release's schema.
async fn stage(source: &DataDir, folder: &DataDir) -> Result<TempDir> {
    let from = Location::Sqlite(source.database());
    let is_verified = verify(&from).await?;
    folder.create()?;
    let stage = TempDir::with_prefix_in("restoring-", folder.path())?;
    let staged = DataDir::at(stage.path());
    staged.create_database()?;
    let to = Location::Sqlite(staged.database());
    backup::copy(&from, &to).await?;
    Store::administer(&to).await?.close().await;
    if !is_verified {
        verify(&to).await?;
    }
    Ok(stage)
}

/// Returns false if the schema is too old to be checked.
async fn verify(location: &Location) -> Result<bool> {
    match pushbell_store::check(location).await {
        Err(OpenError::OlderSchema(_)) => Ok(false),
        problems => match problems?.first() {
            Some(problem) => bail!("{problem}"),
            None => Ok(true),
        },
    }
}

/// A running server would go on with devices and keys that the backup lacks.
async fn ensure_stopped(target: &Location, storage: &StorageArgs) -> Result<Option<fs::File>> {
    if let Location::Sqlite(_) = target {
        return storage.data_dir().lock_database().map(Some);
    }
    let store = match Store::inspect(target).await {
        Err(OpenError::NoSchema) => return Ok(None),
        store => store.with_context(|| storage.cannot_open())?,
    };
    let is_in_use = store.has_running_nodes().await;
    store.close().await;
    ensure!(
        !is_in_use?,
        "a `pushbell serve` is using this database; stop every node first"
    );
    Ok(None)
}

/// Saves the present data as a backup inside the data folder, unless there is none.
async fn keep(target: &Location, storage: &StorageArgs) -> Result<Option<PathBuf>> {
    let folder = storage.data_dir();
    let time = humantime::format_rfc3339_seconds(SystemTime::now());
    let prefix = format!("replaced-{}-", time.to_string().replace(':', ""));
    let kept = TempDir::with_prefix_in(prefix, folder.path())?;
    if let Location::Sqlite(file) = target {
        // As they are, since they may be damaged.
        for file in [file].into_iter().chain(&folder.log_files()) {
            keep_file(file, kept.path())?;
        }
        folder.copy_credentials(&DataDir::at(kept.path()))?;
        files::sync_folder(kept.path())?;
    } else {
        match Store::inspect(target).await {
            Err(OpenError::NoSchema) => folder.copy_credentials(&DataDir::at(kept.path()))?,
            store => {
                store?.close().await;
                backup::write_backup(kept.path(), storage, None).await?;
            }
        }
    }
    files::sync_folder(folder.path())?;
    let is_empty = fs::read_dir(kept.path())?.next().is_none();
    Ok((!is_empty).then(|| kept.keep()))
}

fn keep_file(file: &Path, folder: &Path) -> Result<()> {
    let copy = folder.join(file.file_name().unwrap_or_default());
    // A link takes no room, but not every file system has links.
    if file.metadata().is_ok_and(|file| file.len() > 0) && fs::hard_link(file, &copy).is_err() {
        fs::copy(file, &copy)?;
        fs::File::open(copy)?.sync_all()?;
    }
    Ok(())
}

/// Keys that were generated after the backup stay, since senders hold URLs that they sealed.
fn restore_credentials(source: &DataDir, folder: &DataDir) -> Result<()> {
    let later = folder.local_keys(Vec::new()).unwrap_or_default().saved;
    let mut keys = source.local_keys(Vec::new())?.saved;
    source.copy_credentials(folder)?;
    let later = Vec::from_iter(later.into_iter().filter(|key| !keys.contains(key)));
    if !later.is_empty() {
        keys.extend(later);
        folder.write_keys(&keys)?;
    }
    Ok(())
}

/// If this is interrupted, the server refuses the new file until the old log is gone.
fn install_file(staged: &DataDir, folder: &DataDir) -> Result<()> {
    fs::rename(staged.database(), folder.database())?;
    for file in folder.log_files().iter().filter(|file| file.exists()) {
        fs::remove_file(file)?;
    }
    Ok(files::sync_folder(folder.path())?)
}

async fn install_rows(staged: &DataDir, target: &Location) -> Result<()> {
    let mut meter = ProgressMeter::new("Restoring", "rows");
    let show = move |done, total| meter.show(done, total);
    let source = Location::Sqlite(staged.database());
    let replaced = pushbell_store::replace(&source, target, show);
    replaced.await.context("the database was not changed")?;
    Ok(())
}
