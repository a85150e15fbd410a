//! A URL and the `PG…` variables, as libpq's named parameters.
//!
//! Errors quote no value, since a password with a stray `/` or `?` ends up in other parameters.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::Error;

/// The variable that supplies each parameter that the URL lacks. sqlx itself reads the login's
/// variables.
const ENVIRONMENT_VARIABLES: [(&str, &str); 19] = [
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

/// The parameters that sqlx reads in the same way as libpq.
const LOGIN_PARAMETERS: [&str; 5] = ["user", "password", "dbname", "application_name", "options"];
const AFTER_PASSWORD: &str = "after the password";

/// Parameters by name. Each part of the connector removes the ones that it uses, and the rest have
/// no effect.
pub(crate) struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// Reads `postgres://[user[:password]@][host[:port],...][/dbname][?name=value&...]`.
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        let url = url.trim();
        let rest = url.strip_prefix("postgres://");
        let rest = rest.or(url.strip_prefix("postgresql://"));
        let rest = rest.ok_or(Error::new("the URL must start with postgres://"))?;
        let (login, rest) = split_login(rest);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let is_cut_short = login.is_empty() && hosts.contains(':') || database.contains('/');
        if is_cut_short && database.contains('@') {
            return Err(Error::new("write a / in the URL's password as %2F"));
        }

        let mut parameters = Self(BTreeMap::new());
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        parameters.set("user", user)?;
        parameters.set("password", password)?;
        parameters.set("host", &hosts.join(","))?;
        parameters.set("port", &ports.join(","))?;
        parameters.set("dbname", database)?;
        let mut follows_password = false;
        for pair in query.split('&') {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = decode(name)?;
            // An unescaped `&` in the password makes its remainder look like a parameter, whose
            // name a warning would log.
            let may_be_password = follows_password && !is_known(&name);
            follows_password = may_be_password || name == "password";
            parameters.set(
                if may_be_password {
                    AFTER_PASSWORD
                } else {
                    &name
                },
                value,
            )?;
        }
        Ok(parameters)
    }

    pub(crate) fn with_environment(mut self) -> Self {
        for (name, variable) in ENVIRONMENT_VARIABLES {
            if let Some(value) = std::env::var(variable).ok().filter(|it| !it.is_empty()) {
                self.0.entry(name.to_owned()).or_insert(value);
            }
        }
        if std::env::var("PGREQUIRESSL").is_ok_and(|value| value.starts_with('1')) {
            self.0.entry("sslmode".into()).or_insert("require".into());
        }
        self
    }

    pub(crate) fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// Removes the parameter only if it has this value. Returns whether it did.
    pub(crate) fn take_if(&mut self, name: &str, value: &str) -> bool {
        self.0.get(name).is_some_and(|given| given == value) && self.take(name).is_some()
    }

    /// Removes and returns the parameters that are passed on to sqlx.
    pub(crate) fn take_login(&mut self) -> Vec<(String, String)> {
        if let Some(name) = self.take("fallback_application_name") {
            self.0.entry("application_name".into()).or_insert(name);
        }
        self.0.extract_if(.., |name, _| is_login(name)).collect()
    }

    /// Fails if an unused parameter concerns security. Otherwise returns the names of the ignored
    /// parameters.
    pub(crate) fn finish(self) -> Result<Vec<String>, Error> {
        let mut ignored = Vec::new();
        for (name, value) in self.0 {
            if is_default(&name, &value) {
                continue;
            }
            if concerns_security(&name) {
                return Err(Error(format!(
                    "Pushbell cannot honour the Postgres parameter `{name}`, and will not connect with \
                     less security than it asks for; remove it, and use sslmode=verify-full"
                )));
            }
            ignored.push(name);
        }
        Ok(ignored)
    }

    fn set(&mut self, name: &str, encoded: &str) -> Result<(), Error> {
        let value = decode(encoded)?;
        let (name, value) = match (name, value.as_str()) {
            (_, "") => return Ok(()),
            ("ssl", "false" | "0" | "off" | "disable") => return Ok(()),
            ("ssl", _) | ("requiressl", "1") => ("sslmode", "require".to_owned()),
            // The rest are sqlx's spellings.
            ("ssl-mode", _) => ("sslmode", value),
            ("ssl-root-cert" | "ssl-ca", _) => ("sslrootcert", value),
            ("ssl-cert", _) => ("sslcert", value),
            ("ssl-key", _) => ("sslkey", value),
            ("options", _) if !value.contains(' ') => (name, decode(&encoded.replace('+', " "))?),
            _ => (name, value),
        };
        // libpq keeps only the last `options`, but an earlier one may name the schema that holds the data.
        let earlier = self.take(name).filter(|_| name == "options");
        let value = earlier.map_or(value.clone(), |earlier| format!("{earlier} {value}"));
        self.0.insert(name.to_owned(), value);
        Ok(())
    }
}

fn is_login(name: &str) -> bool {
    LOGIN_PARAMETERS.contains(&name)
        || name == "statement-cache-capacity"
        || name.starts_with("options[")
}

fn is_known(name: &str) -> bool {
    let has_variable = ENVIRONMENT_VARIABLES
        .iter()
        .any(|(known, _)| *known == name);
    let is_other = ["fallback_application_name", "requiressl"].contains(&name);
    has_variable || is_other || is_login(name) || name.to_lowercase().starts_with("ssl")
}

/// Splits off `user:password`. A password may hold an unescaped `@` or `?`, and a query an
/// unescaped `@`.
fn split_login(rest: &str) -> (&str, &str) {
    let before_path = rest.split('/').next().unwrap_or_default();
    let before_query = before_path.split('?').next().unwrap_or_default();
    let after_question_mark = before_path
        .find('@')
        .filter(|&at| !rest[..at].contains('='));
    match before_query.rfind('@').or(after_question_mark) {
        Some(at) => (&rest[..at], &rest[at + 1..]),
        None => ("", rest),
    }
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((ipv6, rest)) => (ipv6, rest.strip_prefix(':').unwrap_or(rest)),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

fn decode(text: &str) -> Result<String, Error> {
    let decoded = percent_decode_str(text).decode_utf8().map(String::from);
    decoded.map_err(|_| Error::new("write a % in the URL as %25"))
}

/// Whether a parameter asks for what happens anyway.
fn is_default(name: &str, value: &str) -> bool {
    matches!(
        (name, value),
        ("channel_binding" | "gssencmode", "disable" | "prefer")
            | ("client_encoding", "UTF8" | "utf8" | "UTF-8" | "utf-8")
            | ("load_balance_hosts", "disable")
            | ("requiressl" | "sslcompression", "0")
            | ("ssl_max_protocol_version", "TLSv1.3")
            | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
            | ("sslcertmode", "allow")
            | ("sslsni", "1")
    )
}

/// Every `ssl…` name that is not known to be harmless counts, since it may be a misspelt `sslmode`.
/// `service` counts because the service file may hold security settings.
fn concerns_security(name: &str) -> bool {
    let harmless = [
        "sslsni",
        "sslcompression",
        "sslkeylogfile",
        "sslnegotiation",
        "sslpassword",
    ];
    let others = [
        "channel_binding",
        "gssencmode",
        "require_auth",
        "requirepeer",
        "service",
    ];
    others.contains(&name) || name.to_lowercase().starts_with("ssl") && !harmless.contains(&name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_split_as_libpq_splits_it() {
        for (url, expected) in [
            ("", ""),
            (
                "me:p%40ss@db:1/x",
                "dbname=x host=db password=p@ss port=1 user=me",
            ),
            ("me:p@s=s@db", "host=db password=p@s=s user=me"),
            ("me:p?s#s+@db", "host=db password=p?s#s+ user=me"),
            ("db?user=me@corp", "host=db user=me@corp"),
            ("a:1,b,[::1]:3/x", "dbname=x host=a,b,::1 port=1,,3"),
            ("%2Frun%2Fpg:1/x", "dbname=x host=/run/pg port=1"),
            ("me@/x?host=/run/pg", "dbname=x host=/run/pg user=me"),
            ("a/x?host=b,c&port=1&dbname=y", "dbname=y host=b,c port=1"),
            (
                "?ssl=true&ssl-ca=ca.pem",
                "sslmode=require sslrootcert=ca.pem",
            ),
            ("?ssl=require", "sslmode=require"),
            (
                "?password=a&b=c&user=me",
                "after the password=c password=a user=me",
            ),
            ("?options=-ca%3Db&options=-cc%3Dd", "options=-ca=b -cc=d"),
            ("?options=-c+a%3Db", "options=-c a=b"),
            ("?options=-c%20a=+1", "options=-c a=+1"),
        ] {
            let Parameters(found) = Parameters::parse(&format!("postgres://{url}")).unwrap();
            let found = found.iter().map(|(name, value)| format!("{name}={value}"));
            assert_eq!(Vec::from_iter(found).join(" "), expected, "{url}");
        }
    }

    #[test]
    fn what_has_no_effect_is_named_or_refused() {
        let finish = |query| Parameters::parse(&format!("postgres://?{query}"))?.finish();
        let ignored = finish("keepalives=1&channel_binding=prefer&sslnegotiation=direct");
        assert_eq!(ignored.unwrap(), ["keepalives", "sslnegotiation"]);
        for query in [
            "channel_binding=require",
            "gssencmode=require",
            "require_auth=scram-sha-256",
            "requirepeer=postgres",
            "service=production",
            "sslMode=verify-full",
            "ssl_min_protocol_version=TLSv1.3",
            "sslcertmode=require",
            "sslcrl=revoked.pem",
        ] {
            let name = query.split('=').next().unwrap();
            assert!(finish(query).unwrap_err().0.contains(name), "{query}");
        }
    }
}
