//! Asks a running server's operator API.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::data_dir::DataDir;
use crate::table::text;
use crate::{files, http_client};

#[derive(clap::Args)]
pub(crate) struct ApiArgs {
    /// The URL of the server's --admin-listen [default: the one in its data folder]
    #[arg(long, value_name = "URL")]
    admin_url: Option<String>,

    /// The server's admin token [default: the one in its data folder]
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    admin_token: Option<String>,
}

impl ApiArgs {
    pub(crate) fn has_url(&self) -> bool {
        self.admin_url.is_some()
    }
}

#[derive(Debug)]
pub(crate) struct Unreachable(String);

impl fmt::Display for Unreachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot reach the server at {}", self.0)
    }
}

pub(crate) struct Api {
    http: reqwest::Client,
    pub(crate) url: String,
    token: String,
}

impl Api {
    pub(crate) fn find(args: &ApiArgs, folder: &DataDir) -> Result<Self> {
        let read = |given: &Option<String>, what, file: PathBuf| match given {
            Some(given) => Ok(given.trim().to_owned()),
            None if file.exists() => {
                files::load(what, &file, |text| anyhow::Ok(text.trim().to_owned()))
            }
            None => bail!(
                "there is no {what} in {}; start the server with --admin-listen, or give its --data-dir",
                folder.path().display()
            ),
        };
        let url = read(&args.admin_url, "admin URL", folder.admin_url())?;
        Ok(Self {
            http: http_client::builder(None)?.no_proxy().build()?,
            url: if url.contains("://") {
                url
            } else {
                format!("http://{url}")
            },
            token: read(&args.admin_token, "admin token", folder.admin_token())?,
        })
    }

    /// An answer of 410 counts as a success if it has a history.
    pub(crate) async fn ask(&self, route: &str, target: Option<&str>) -> Result<Value> {
        let url = format!("{}/api/{route}", self.url.trim_end_matches('/'));
        let request = match target {
            Some(target) => self
                .http
                .post(url)
                .body(json!({ "target": target }).to_string()),
            None => self.http.get(url),
        };
        let response = request
            .bearer_auth(&self.token)
            .send()
            .await
            .map_err(http_client::root_cause);
        let response = response.with_context(|| Unreachable(self.url.clone()))?;
        let status = response.status();
        let answer: Value =
            serde_json::from_slice(&http_client::read_body(response).await?).unwrap_or_default();
        ensure!(status != 401, "that is not this server's admin token");
        ensure!(
            !answer.is_null() && answer.get("errno").is_none(),
            "{} is not the address of an --admin-listen",
            self.url
        );
        ensure!(
            status.is_success() || answer.get("history").is_some(),
            "{}",
            text(&answer["message"])
        );
        Ok(answer)
    }
}
