//! The recorded data, in a real Redis or Postgres, as if it had been written just now.

use std::fs::File;
use std::io::{Seek, Write};
use std::process::Command;

use pushbell_testkit::{Postgres, skip};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::support::*;

pub(super) struct Autopush {
    pub(super) record: Value,
    pub(super) url: String,
    database: Database,
}

enum Database {
    Redis { _server: Process, _port: Port },
    Postgres { _database: Postgres },
}

/// Moves the times in some rows by `age` seconds.
fn renew(value: &mut Value, age: i64) {
    match value {
        Value::Array(rows) => rows.iter_mut().for_each(|row| renew(row, age)),
        Value::Object(row) => {
            for (name, unit) in [
                ("timestamp", 1),
                ("expiry", 1),
                ("last_update", 1),
                ("sortkey_timestamp", 1000),
            ] {
                if let Some(time) = row.get(name).and_then(Value::as_i64) {
                    row[name] = (time + age * unit).into();
                }
            }
        }
        _ => {}
    }
}

fn read(text: &str) -> (Value, i64) {
    let record: Value = text.parse().unwrap();
    let age = unix_time() - record["recorded_at"].as_i64().unwrap();
    (record, age)
}

impl Autopush {
    pub(super) async fn on_redis() -> Option<Self> {
        if Command::new("redis-server")
            .arg("--version")
            .output()
            .is_err()
        {
            skip("Redis", "redis-server is not on the PATH");
            return None;
        }
        let ((record, age), port) = (read(include_str!("redis.json")), Port::reserve());
        let number = port.address().port().to_string();
        let mut server = Process::spawn(Command::new("redis-server").args([
            "--bind",
            "127.0.0.1",
            "--port",
            &number,
            "--save",
            "",
        ]));
        server.says("Ready to accept").await;

        let mut commands = String::new();
        for (key, value) in record["data"].as_object().unwrap() {
            let later = |seconds: &str| seconds.parse::<i64>().unwrap() + age;
            let items = |kind: &str| {
                value[kind]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|item| item.as_str().unwrap())
            };
            match value["string"].as_str() {
                Some(cursor) if key.starts_with("autopush/timestamp/") => {
                    commands += &format!("SET {key} {}\n", later(cursor))
                }
                Some(json) => {
                    let mut fields = json.parse().unwrap();
                    renew(&mut fields, age);
                    commands += &format!("SET {key} '{fields}'\n");
                }
                None => {}
            }
            commands.extend(items("list").map(|item| format!("RPUSH {key} {item}\n")));
            commands.extend(
                Vec::from_iter(items("zset"))
                    .chunks(2)
                    .map(|pair| format!("ZADD {key} {} {}\n", later(pair[1]), pair[0])),
            );
        }
        let url = format!("redis://{}", port.address());
        let autopush = Self {
            record,
            url,
            database: Database::Redis {
                _server: server,
                _port: port,
            },
        };
        autopush.run(&commands).await;
        Some(autopush)
    }

    /// In the schema `push`.
    pub(super) async fn on_postgres() -> Option<Self> {
        let ((mut record, age), database) = (
            read(include_str!("postgres.json")),
            Postgres::create().await?,
        );
        let mut sql = "CREATE SCHEMA push;".to_owned();
        for (name, table) in record["data"].as_object_mut().unwrap() {
            renew(&mut table["rows"], age);
            let (columns, rows) = (table["columns"].as_str().unwrap(), &table["rows"]);
            sql += &format!(
                "CREATE TABLE push.{name} ({columns});
                 INSERT INTO push.{name} SELECT * FROM json_populate_recordset(null::push.{name}, '{rows}');"
            );
        }
        let autopush = Self {
            record,
            url: database.url().into(),
            database: Database::Postgres {
                _database: database,
            },
        };
        autopush.run(&sql).await;
        Some(autopush)
    }

    /// SQL, or Redis commands, a line each.
    pub(super) async fn run(&self, commands: &str) {
        if let Database::Postgres { .. } = self.database {
            let mut db = PgConnection::connect(&self.url).await.unwrap();
            sqlx::raw_sql(AssertSqlSafe(commands))
                .execute(&mut db)
                .await
                .unwrap();
            return;
        }
        let mut script: File = tempfile::tempfile().unwrap();
        script.write_all(commands.as_bytes()).unwrap();
        script.rewind().unwrap();
        let replies = Process::output(
            Command::new("redis-cli")
                .args(["-u", &self.url])
                .stdin(script),
        )
        .await;
        assert!(
            replies
                .lines()
                .all(|reply| reply == "OK" || reply.parse::<u8>().is_ok()),
            "{replies}"
        );
    }

    pub(super) fn text(&self, field: &str) -> &str {
        self.record[field].as_str().unwrap()
    }

    fn command(&self, server: &Server) -> Command {
        let mut import = server.command(&[
            "import", "autopush", "--json", "--schema", "push", "--from", &self.url,
        ]);
        import.args([
            "--crypto-keys",
            self.text("crypto_keys"),
            "--auth-keys",
            self.text("auth_keys"),
        ]);
        import
    }

    pub(super) async fn import(&self, server: &Server, flags: &[&str]) -> Value {
        Process::output(self.command(server).args(flags))
            .await
            .parse()
            .unwrap()
    }

    pub(super) async fn import_by(&self, clock: &Clock, server: &Server) -> Value {
        let output = Process::output(self.command(server).envs(clock.variables())).await;
        output.parse().unwrap()
    }

    /// For when a story has made up every message's ID, which looks like the wrong keys.
    pub(super) async fn import_despite_keys(&self, server: &Server) -> Value {
        let mut import = Process::spawn(&mut self.command(server));
        import.says("not that server's --crypto-keys").await;
        import.stdout().parse().unwrap()
    }

    /// An old URL, after the switch of DNS.
    pub(super) fn endpoint(&self, server: &Server, name: &str) -> Endpoint {
        let issued = &self.record[name];
        let url = issued["pushEndpoint"]
            .as_str()
            .or(issued["endpoint"].as_str())
            .unwrap();
        Endpoint::new(
            issued["channelID"].as_str().unwrap(),
            &server.url(&url[url.find("/wpush/").unwrap()..]),
        )
    }

    pub(super) async fn browser(&self, server: &Server) -> Device {
        let mut browser = Device::connect(&server.socket_url("/")).await;
        browser.hello(json!({ "uaid": self.text("uaid") })).await;
        assert_eq!(browser.uaid, self.text("uaid"));
        browser
    }
}
