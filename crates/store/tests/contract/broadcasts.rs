//! How many queries devices' broadcast requests cause. Postgres only, since it can count reads.

use futures_util::future::join_all;
use pushbell_testkit::{Backend, Postgres, eventually};

use crate::fixture::*;

#[tokio::test]
async fn devices_that_ask_together_share_a_read() {
    let Some(database) = Postgres::create().await else {
        return;
    };
    let fixture = Fixture::open(Backend::Postgres(database)).await;
    assert!(fixture.store.set_broadcast("news", "1").await.unwrap());
    fixture
        .sql(
            "CREATE SEQUENCE reads;
             ALTER TABLE broadcasts RENAME TO uncounted;
             CREATE VIEW broadcasts AS SELECT id, '2' AS version FROM uncounted WHERE nextval('reads') > 0",
        )
        .await;

    join_all((0..2_000).map(|_| fixture.store.fresh_broadcasts())).await;

    eventually("the counting view is read", async || {
        fixture.store.broadcasts().values().eq(["2"])
    })
    .await;
    // The node's own refreshes count too.
    let reads = fixture.sql("SELECT last_value FROM reads").await.unwrap();
    assert!(reads < 200, "{reads} reads");
}
