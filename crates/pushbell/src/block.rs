//! `pushbell block` and `pushbell unblock`.

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use pushbell_protocol::Links;

use crate::storage::StorageArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The endpoint's URL
    endpoint: String,

    #[command(flatten)]
    storage: StorageArgs,
}

pub(crate) async fn run(args: Args, blocked: bool) -> Result<()> {
    let base = args
        .endpoint
        .trim()
        .parse()
        .context("the endpoint must be given as its whole URL")?;
    let store = args.storage.administer().await?;
    let keys = store
        .read_keys(
            &args
                .storage
                .data_dir()
                .local_keys(args.storage.secret_keys()?)?,
        )
        .await?;
    let endpoint = Links::new(base, keys.keyring).open_endpoint(Links::token(&args.endpoint));
    let exists = store
        .set_blocked(
            endpoint.context("this server never issued that endpoint")?,
            blocked,
        )
        .await?;
    store.close().await;
    ensure!(exists, "that endpoint is gone already");
    let report = if blocked {
        "Blocked: its senders get 403."
    } else {
        "Unblocked."
    };
    Ok(writeln!(io::stdout(), "{report}")?)
}
