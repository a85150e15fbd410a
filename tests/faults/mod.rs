//! The promises under faults, in the manner of Jepsen's queue workload. docs/reliability.md has the
//! method. A seed fixes the schedule and each actor's choices, but not their timing.

mod cluster;
mod history;
mod phones;
mod power;
mod receipts;
mod receiver;
mod sender;
mod single;
mod workload;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::time::sleep;

use self::cluster::Cluster;
use self::history::{Breaches, Id, Outcome};
use self::power::PowerCuts;
use self::single::Single;
use self::workload::Workload;
use crate::support::*;

/// The quotas are raised, so that the absent device gets new messages throughout a run.
const FLAGS: &[&str] = &[
    "--drain",
    "1s",
    "--max-channel-messages",
    "1000000",
    "--max-device-bytes",
    "1000000000",
];

struct Plan {
    devices: usize,
    phones: usize,
    messages: usize,
    faults: usize,
    longest_fault: Duration,
    store_bytes: &'static str,
}

const SHORT: Plan = Plan {
    devices: 10,
    phones: 2,
    messages: 2_000,
    faults: 8,
    longest_fault: Duration::from_secs(1),
    store_bytes: "20MB",
};
/// Some of its faults outlast every timeout on the way to the database.
const LONG: Plan = Plan {
    devices: 100,
    phones: 10,
    messages: 100_000,
    faults: 100,
    longest_fault: Duration::from_secs(5),
    store_bytes: "120MB",
};
const LONG_ON_SQLITE: Plan = Plan {
    longest_fault: SHORT.longest_fault,
    ..LONG
};

#[tokio::test(flavor = "multi_thread")]
async fn a_short_run_on_postgres() {
    let Some(cluster) = Cluster::start(SHORT.store_bytes).await else {
        return;
    };
    assert_eq!(run(cluster, SHORT).await, Breaches::default());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_run_on_sqlite() {
    assert_eq!(
        run(Single::start(SHORT.store_bytes).await, SHORT).await,
        Breaches::default()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_run_of_power_cuts() {
    let Some(system) = PowerCuts::start().await else {
        return;
    };
    assert_eq!(run(system, SHORT).await, Breaches::default());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn a_long_run_on_postgres() {
    assert_eq!(
        run(Cluster::start(LONG.store_bytes).await.unwrap(), LONG).await,
        Breaches::default()
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn a_long_run_on_sqlite() {
    let system = Single::start(LONG.store_bytes).await;
    assert_eq!(run(system, LONG_ON_SQLITE).await, Breaches::default());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn a_long_run_of_power_cuts() {
    let system = PowerCuts::start().await.unwrap();
    assert_eq!(run(system, LONG_ON_SQLITE).await, Breaches::default());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_run_fails_if_a_server_answers_for_what_it_has_not_committed() {
    let Some(cluster) = Cluster::start(SHORT.store_bytes).await else {
        return;
    };
    let workload = cluster.workload(3, 0, &mut Rng::with_seed(1)).await;
    let (link, before) = (&cluster.endpoints()[0].link, workload.accepted());

    link.sabotage(Fault::FakeCommits);
    eventually("more have been accepted", async || {
        workload.accepted() > before + 100
    })
    .await;
    link.set(State::Up);

    assert!(workload.drain().await.check().0.lost > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_run_fails_if_senders_retry_without_a_key() {
    let Some(cluster) = Cluster::start(SHORT.store_bytes).await else {
        return;
    };
    let workload = cluster.workload(3, 0, &mut Rng::with_seed(1)).await;
    let lose_an_answer = async || {
        let before = workload.accepted();
        cluster.endpoints()[0].link.sabotage(Fault::LoseAnswer);
        eventually("more have been accepted", async || {
            workload.accepted() > before + 30
        })
        .await;
    };
    for _ in 0..5 {
        lose_an_answer().await;
    }
    assert_eq!(workload.stored_twice(), 0);

    workload.omit_keys();

    eventually("a message is stored twice", async || {
        lose_an_answer().await;
        workload.stored_twice() > 0
    })
    .await;
}

trait System {
    fn faults(&self) -> Vec<&'static str>;
    async fn workload(&self, devices: usize, phones: usize, rng: &mut Rng) -> Workload;
    /// Causes a fault, and undoes it after `duration`.
    async fn suffer(&mut self, fault: &str, duration: Duration, rng: &mut Rng);
    /// Runs `pushbell check`. A failed assertion in a server shows when its `Process` is dropped.
    async fn assert_invariants(&self);
}

async fn run(mut system: impl System, plan: Plan) -> Breaches {
    let seed = std::env::var("FAULT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, started) = (Rng::with_seed(seed), Instant::now());
    let mut schedule: Vec<_> = system
        .faults()
        .into_iter()
        .cycle()
        .take(plan.faults)
        .collect();
    rng.shuffle(&mut schedule);
    let workload = system.workload(plan.devices, plan.phones, &mut rng).await;

    let mut tally = BTreeMap::<_, usize>::new();
    for (done, fault) in (1..).zip(schedule) {
        // Each fault strikes a system that has got going again.
        let goal =
            (plan.messages * done / plan.faults).max(workload.accepted() + plan.devices * 10);
        eventually("enough has been accepted", async || {
            workload.accepted() >= goal
        })
        .await;
        let duration = plan.longest_fault.mul_f64(rng.f64().powi(2));
        let suffering = system.suffer(fault, duration, &mut rng);
        match fault {
            "set the clock ahead" => workload.excuse_order_during(suffering).await,
            _ => suffering.await,
        }
        workload.assert_every_pair_of_nodes_delivers().await;
        system.assert_invariants().await;
        *tally.entry(fault).or_default() += 1;
    }

    let history = workload.drain().await;
    system.assert_invariants().await;
    let (breaches, duplicates) = history.check();
    let count = |wanted| {
        history
            .sent
            .values()
            .filter(|&&outcome| outcome == wanted)
            .count()
    };
    println!(
        "seed {seed}, {} s, faults {tally:?}",
        started.elapsed().as_secs()
    );
    println!(
        "accepted {}, in doubt {}, retried with a key {}, refused {}, duplicates {duplicates}, {breaches:?}",
        history.accepted,
        count(Outcome::InDoubt),
        history.retries,
        count(Outcome::Refused)
    );
    // The phones' channels have the first numbers.
    let is_bridged =
        |(id, outcome): &(&Id, &Outcome)| id.0 < plan.phones && **outcome == Outcome::Accepted;
    println!(
        "of those accepted, {} were for phones and {} had receipts, which were read {} times before the arrival",
        history.sent.iter().filter(is_bridged).count(),
        history.receipts.len(),
        history.early_receipt_reads()
    );
    assert!(history.early_receipt_reads() > 0 && history.retries > 0);
    assert!(history.accepted >= plan.messages && count(Outcome::InDoubt) > 0);
    assert!(duplicates < history.accepted / 2, "acks have no effect");
    breaches
}

async fn interrupt(server: &mut Server, is_orderly: bool, duration: Duration) {
    match is_orderly {
        true => assert!(server.process.terminate().await.success()),
        false => server.process.kill(),
    }
    sleep(duration).await;
    server.kill_and_restart().await;
}

/// A stranger takes all of the store that they can get, and keeps it for `duration`.
async fn flood(for_devices: &Server, for_senders: &Server, duration: Duration) {
    let flood = Flood::prepare(for_devices, for_senders, 100).await;
    // Under this load, a fan-out may also time out.
    eventually("the flood is refused", async || {
        flood.run().await.status == 429
    })
    .await;
    sleep(duration).await;
    flood.end().await;
}
