//! Verifies a store without changing it.

use std::fmt;

use crate::db::Param::{Int, Uuid};
use crate::db::schema::Schema;
use crate::db::{Connection, Database, Purpose};
use crate::error::{Error, OpenError};
use crate::features;
use crate::mailbox::invariants::{INVARIANTS, Invariant};
use crate::mailbox::journal::Journal;
use crate::options::Location;

const DEVICES_PER_SLICE: i64 = 1_024;
/// The oldest schema that has every table that an invariant reads.
const OLDEST_SCHEMA: i64 = 6;
const EXAMPLES: usize = 3;

/// A rule that a store's rows break. Its `Display` says which, and where.
#[derive(Clone, Debug)]
pub struct Problem {
    count: usize,
    what: &'static str,
    examples: Vec<String>,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {} (such as {})",
            self.what,
            self.count,
            self.examples.join(", ")
        )
    }
}

/// Returns a store's problems, whether or not a server is using it. This writes nothing, and so
/// does not migrate an older schema.
pub async fn check(location: &Location) -> Result<Vec<Problem>, OpenError> {
    let database = Database::open_read_only(location).await?;
    let problems = find_problems(&database).await;
    database.close().await;
    problems
}

async fn find_problems(database: &Database) -> Result<Vec<Problem>, OpenError> {
    if let Schema::Older(version @ ..OLDEST_SCHEMA) = database.schema().await? {
        return Err(OpenError::OlderSchema(version));
    }
    let damage = database
        .with_connection_for(Purpose::Slow, async |db| db.find_damage().await)
        .await?;
    if !damage.is_empty() {
        // Invariant checks are meaningless on a damaged file.
        return Ok(vec![Problem::of("faults in the database file", damage)]);
    }
    let features = features::all();
    let of_features = features.iter().flat_map(|feature| feature.invariants());
    let invariants = Vec::from_iter(INVARIANTS.iter().chain(of_features));
    let none_yet = |invariant: &&Invariant| Problem::of(invariant.problem, Vec::new());
    let mut problems = Vec::from_iter(invariants.iter().map(none_yet));

    let mut after = uuid::Uuid::nil();
    while !after.is_max() {
        let last = database
            .with_connection_for(Purpose::Slow, async move |db| end_of_slice(db, after).await)
            .await?;
        for (invariant, problem) in invariants.iter().zip(&mut problems) {
            let sql = invariant.sql;
            let find =
                async move |db: &mut Connection| db.query(sql, &[Uuid(after), Uuid(last)]).await;
            for row in database.with_connection_for(Purpose::Slow, find).await? {
                problem.add(row.get("id")?);
            }
        }
        after = last;
    }
    let damaged = database
        .with_connection_for(Purpose::Slow, async |db| Journal::damaged_rows(db).await)
        .await?;
    let damaged = damaged.iter().map(|id| format!("row {id}")).collect();
    problems.push(Problem::of("damaged rows in the journal", damaged));
    problems.retain(|problem| problem.count > 0);
    Ok(problems)
}

/// The last slice runs to the highest possible ID, to include rows that have no device.
async fn end_of_slice(db: &mut Connection, after: uuid::Uuid) -> Result<uuid::Uuid, Error> {
    let sql = "SELECT id FROM devices WHERE id > $1 ORDER BY id LIMIT 1 OFFSET $2";
    let rows = db
        .query(sql, &[Uuid(after), Int(DEVICES_PER_SLICE - 1)])
        .await?;
    rows.first()
        .map_or(Ok(uuid::Uuid::max()), |row| row.get("id"))
}

impl Problem {
    fn of(what: &'static str, cases: Vec<String>) -> Self {
        Self {
            count: cases.len(),
            what,
            examples: cases.into_iter().take(EXAMPLES).collect(),
        }
    }

    fn add(&mut self, id: uuid::Uuid) {
        self.count += 1;
        // A whole UAID is a credential. The first 8 hex digits are enough to find its rows.
        let example = format!("{:08x}…", id.as_fields().0);
        if self.examples.len() < EXAMPLES && !self.examples.contains(&example) {
            self.examples.push(example);
        }
    }
}
