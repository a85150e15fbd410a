//! The `pushbell` command.

mod files;
mod listen;
mod send;
mod serve;
mod settings;
mod terminal;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A self-hosted push service that never loses an accepted message.
#[derive(Parser)]
#[command(name = "pushbell", version)]
struct Cli {
    /// A TOML file whose keys are flags; the command line and PUSHBELL_* variables override it
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the push service
    Serve(Box<serve::Args>),
    /// Subscribe like a browser, and print each message
    Listen(listen::Args),
    /// Encrypt, sign and send a message to any Web Push subscription
    Send(send::Args),
}

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

async fn run() -> anyhow::Result<()> {
    match settings::parse::<Cli>()?.command {
        Command::Serve(args) => serve::run(*args).await,
        Command::Listen(args) => listen::run(args).await,
        Command::Send(args) => send::run(args).await,
    }
}
