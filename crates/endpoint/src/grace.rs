//! A timer for a sender's deadline, which leaves time to read what has already arrived.

use std::time::Duration;

use tokio::time::sleep;

/// After a stall of the process, tokio can fire timers before it learns which sockets are readable.
const READ_GRACE: Duration = Duration::from_millis(50);

/// The grace is a timer of its own, so that it starts only once the process runs again.
pub(crate) async fn sleep_with_grace(limit: Duration) {
    sleep(limit).await;
    sleep(READ_GRACE).await;
}
