//! `target_session_attrs`: which kind of server is acceptable.

use sqlx::{PgConnection, Row};

use crate::Error;
use crate::parameters::Parameters;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SessionTarget {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
}

impl SessionTarget {
    /// Returns the acceptable kinds of server, in order of preference.
    pub(crate) fn take(parameters: &mut Parameters) -> Result<&'static [Self], Error> {
        Ok(match parameters.take("target_session_attrs").as_deref() {
            None | Some("any") => &[Self::Any],
            Some("read-write") => &[Self::ReadWrite],
            Some("read-only") => &[Self::ReadOnly],
            Some("primary") => &[Self::Primary],
            Some("standby") => &[Self::Standby],
            Some("prefer-standby") => &[Self::Standby, Self::Any],
            Some(_) => {
                return Err(Error::new(
                    "target_session_attrs must be any, read-write, read-only, primary, standby or prefer-standby",
                ));
            }
        })
    }

    pub(crate) async fn check(self, connection: &mut PgConnection) -> Result<(), Error> {
        // Not a prepared statement, which a pooler might not keep.
        let sql = "SELECT current_setting('transaction_read_only')::boolean, pg_is_in_recovery()";
        let row = sqlx::raw_sql(sql).fetch_one(connection).await;
        let state = row.and_then(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
        let (is_read_only, is_standby): (bool, bool) = state.map_err(Error::new)?;
        Err(Error::new(match self {
            Self::ReadWrite | Self::Primary if is_standby => "the server is a standby",
            Self::ReadWrite if is_read_only => "the server is read-only",
            Self::ReadOnly if !is_read_only => "the server is not read-only",
            Self::Standby if !is_standby => "the server is not a standby",
            _ => return Ok(()),
        }))
    }
}
