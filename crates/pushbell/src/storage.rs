//! The flags that say where a server's state is, shared by every command that touches it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pushbell_store::{LocalKeys, Location, OpenError, Store};

use crate::data_dir::DataDir;
use crate::terminal::{note, quoted};

pub(crate) const DEFAULT_DATA_DIR: &str = "pushbell-data";

#[derive(clap::Args)]
pub(crate) struct StorageArgs {
    /// The folder for the SQLite database, the secret key and the local CA
    #[arg(long, value_name = "DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,

    /// A postgres:// URL [default: SQLite, in the data folder]
    #[arg(long, value_name = "URL")]
    database: Option<String>,

    /// Postgres's own URL, if --database is that of a pooler such as PgBouncer in transaction mode
    #[arg(long, value_name = "URL")]
    database_direct: Option<String>,

    /// The keys that seal endpoint URLs, newest first, each 32 bytes in base64 [default: generated once]
    #[arg(
        long,
        value_name = "KEY,...",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    secret_key: Vec<String>,
}

/// The flags of an operator's command that reports on the store.
#[derive(clap::Args)]
pub(crate) struct CommandArgs {
    #[command(flatten)]
    pub(crate) storage: StorageArgs,

    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl StorageArgs {
    /// The flags with which a suggested command finds the same store, each after a space.
    pub(crate) fn suggested_flags(&self) -> String {
        match &self.database {
            // The URL may hold a password.
            Some(_) => " --database URL".to_owned(),
            None if self.data_dir == Path::new(DEFAULT_DATA_DIR) => String::new(),
            None => format!(" --data-dir {}", quoted(&self.data_dir)),
        }
    }

    pub(crate) fn data_dir(&self) -> DataDir {
        DataDir::at(&self.data_dir)
    }

    /// The database, and its display name. Validated here, since clap's errors would print the password.
    pub(crate) fn location(&self) -> Result<(Location, String)> {
        let Some(url) = &self.database else {
            ensure!(
                self.database_direct.is_none(),
                "--database-direct needs the pooler's URL in --database"
            );
            self.data_dir().check_not_moved()?;
            let file = self.data_dir().database();
            let name = format!("SQLite, {}", file.display());
            return Ok((Location::Sqlite(file), name));
        };
        ensure!(
            is_postgres(url),
            "--database takes a postgres:// URL; leave it out to use SQLite in --data-dir"
        );
        let Some(direct) = self.database_direct.clone() else {
            return Ok((Location::Postgres(url.clone()), "Postgres".to_owned()));
        };
        ensure!(
            is_postgres(&direct),
            "--database-direct takes a postgres:// URL"
        );
        Ok((
            Location::PooledPostgres {
                pooler: url.clone(),
                direct,
            },
            "Postgres, through a pooler".to_owned(),
        ))
    }

    /// Validated here, since clap's errors would print the keys.
    pub(crate) fn local_keys(&self) -> Result<LocalKeys> {
        let given = self
            .secret_key
            .iter()
            .map(|key| key.parse().context("--secret-key is not valid"));
        self.data_dir().local_keys(given.collect::<Result<_>>()?)
    }

    /// Creates the SQLite database for a command that may come before the first `serve`.
    pub(crate) fn prepare(&self) -> Result<()> {
        let data_dir = self.data_dir();
        if matches!(self.location()?.0, Location::Sqlite(file) if !file.exists()) {
            data_dir.create()?;
            data_dir.lock_database()?;
            note(format_args!(
                "There was no database in {}, so this starts a new one.",
                self.data_dir.display()
            ));
        }
        Ok(())
    }

    /// The database, which a server has created already.
    pub(crate) fn existing_location(&self) -> Result<Location> {
        let (location, _) = self.location()?;
        // Creating one would make a mistyped folder look like success.
        let is_missing = matches!(&location, Location::Sqlite(file) if !file.exists());
        ensure!(
            !is_missing,
            "there is no database in {}; give the server's --data-dir or --database",
            self.data_dir.display()
        );
        Ok(location)
    }

    /// Opens a server's store, whether or not that server is running.
    pub(crate) async fn administer(&self) -> Result<Store> {
        Store::administer(&self.existing_location()?)
            .await
            .with_context(|| self.cannot_open())
    }

    /// Like [`StorageArgs::administer`], for a command that only reads. It migrates no existing schema.
    pub(crate) async fn inspect(&self) -> Result<Store> {
        match Store::inspect(&self.existing_location()?).await {
            // Scripts may list things before the first start.
            Err(OpenError::NoSchema) => self.administer().await,
            store => store.with_context(|| self.cannot_open()),
        }
    }

    /// Like [`StorageArgs::inspect`], for a command that needs this release's tables.
    pub(crate) async fn inspect_current(&self) -> Result<Store> {
        let store = self.inspect().await?;
        store.require_current_schema().await?;
        Ok(store)
    }

    /// The error for a database that cannot be opened. It names the flags to check.
    pub(crate) fn cannot_open(&self) -> String {
        match (&self.database, &self.database_direct) {
            (None, _) => format!(
                "cannot open the database {}; check --data-dir",
                self.data_dir().database().display()
            ),
            (Some(_), None) => "cannot open the database; check --database".into(),
            (Some(_), Some(_)) => {
                "cannot open the database; check --database and --database-direct".into()
            }
        }
    }
}

pub(crate) fn is_postgres(url: &str) -> bool {
    url.starts_with("postgres://") || url.starts_with("postgresql://")
}
