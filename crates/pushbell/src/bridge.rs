//! The value of `--bridge`: `service=fcm,app=firefox,credentials=account.json`.

use std::collections::HashSet;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use pushbell_bridge::{Apns, ApnsCredentials, Bridge, Fcm};
use pushbell_protocol::{Form, PublicUrl};

use crate::net::is_local;
use crate::settings::fields;
use crate::{files, http_client};

const COMMON_KEYS: &[&str] = &["service", "app", "url", "ca"];
const FCM_KEYS: &[&str] = &["credentials", "project"];
const APNS_KEYS: &[&str] = &["topic", "key", "key-id", "team-id", "cert", "sandbox"];

#[derive(Clone)]
pub(crate) struct BridgeSetting(Form);

impl FromStr for BridgeSetting {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let own = match fields(text, &[COMMON_KEYS, FCM_KEYS, APNS_KEYS].concat(), None)?
            .get("service")
        {
            Some("fcm") => FCM_KEYS,
            Some("apns") => APNS_KEYS,
            _ => bail!("it needs service=fcm or service=apns"),
        };
        fields(text, &[COMMON_KEYS, own].concat(), None).map(Self)
    }
}

pub(crate) fn open_all(settings: &[BridgeSetting]) -> Result<Vec<Bridge>> {
    let open = |setting: &BridgeSetting| {
        let app = setting.required("app").context("cannot use a --bridge")?;
        setting
            .open(app)
            .with_context(|| format!("cannot use the --bridge for {app}"))
    };
    let bridges: Vec<_> = settings.iter().map(open).collect::<Result<_>>()?;
    let names: HashSet<_> = bridges.iter().map(Bridge::name).collect();
    ensure!(
        names.len() == bridges.len(),
        "two of --bridge have the same service and app"
    );
    Ok(bridges)
}

impl BridgeSetting {
    fn open(&self, app: &str) -> Result<Bridge> {
        let http = http_client::builder(self.0.get("ca").map(Path::new))?;
        if self.0.get("service") == Some("fcm") {
            let account = self.file("credentials", "service account")?;
            return Ok(Bridge::to_fcm(
                app,
                Fcm::new(http, &self.url(Fcm::URL)?, &account, self.0.get("project"))?,
            ));
        }
        let url = self.url(match self.0.get("sandbox") {
            None | Some("false") => Apns::URL,
            Some("true") => Apns::SANDBOX_URL,
            Some(_) => bail!("`sandbox` is true or false"),
        })?;
        let pem;
        let credentials = if self.0.get("cert").is_some() {
            let key = self
                .0
                .get("key")
                .map(|_| self.file("key", "key"))
                .transpose()?;
            pem = format!(
                "{}\n{}",
                self.file("cert", "certificate")?,
                key.unwrap_or_default()
            );
            ApnsCredentials::Certificate(&pem)
        } else {
            pem = self.file("key", "key")?;
            ApnsCredentials::Token {
                key: &pem,
                key_id: self.required("key-id")?,
                team_id: self.required("team-id")?,
            }
        };
        Ok(Bridge::to_apns(
            app,
            Apns::new(http, &url, self.required("topic")?, credentials)?,
        ))
    }

    fn required(&self, key: &str) -> Result<&str> {
        self.0
            .get(key)
            .filter(|value| !value.is_empty())
            .with_context(|| format!("it needs `{key}`"))
    }

    fn file(&self, key: &str, what: &str) -> Result<String> {
        files::load(what, Path::new(self.required(key)?), |text| {
            anyhow::Ok(text.to_owned())
        })
    }

    fn url(&self, default: &str) -> Result<String> {
        let url: PublicUrl = self
            .0
            .get("url")
            .unwrap_or(default)
            .parse()
            .context("its `url` is not valid")?;
        ensure!(
            url.is_https() || is_local(&url),
            "its `url` must be https, since credentials go there"
        );
        Ok(url.to_string())
    }
}
