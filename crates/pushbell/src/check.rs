//! `pushbell check`.

use anyhow::{Context, Result, ensure};

use crate::storage::StorageArgs;
use crate::terminal::print;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    storage: StorageArgs,
}

pub(crate) async fn run(Args { storage }: Args) -> Result<()> {
    let problems = pushbell_store::check(&storage.existing_location()?)
        .await
        .context("cannot check the database")?;
    for problem in &problems {
        print(problem)?;
    }
    ensure!(problems.is_empty(), "the database is not consistent");
    print("The database is consistent.")
}
