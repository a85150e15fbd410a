//! A busy SQLite store keeps new messages in its journal, and nothing that users see shows it.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use pushbell_protocol::Dialect::WebPush;
use pushbell_protocol::receipt::ReceiptState;
use pushbell_protocol::{MessageRef, Position, Subscription};
use pushbell_store::{Limits, Location, Mailbox, PushRefusal, Store, check, transfer};
use pushbell_testkit::{Backend, Postgres, eventually};
use tempfile::TempDir;

use crate::fixture::*;

const DEVICES: usize = 24;

struct Busy {
    fixture: Fixture,
    devices: Vec<(Mailbox, Subscription)>,
}

/// A copy of the database, as a crash would have left it.
struct Snapshot {
    location: Location,
    _folder: TempDir,
}

impl Busy {
    async fn open(change: impl FnOnce(&mut Limits)) -> Self {
        let fixture = Fixture::with_limits(Backend::Sqlite, change).await;
        let names = Vec::from_iter((0..DEVICES).map(|number| number.to_string()));
        let devices = join_all(names.iter().map(|name| fixture.device(WebPush, name))).await;
        Self { fixture, devices }
    }

    /// Sends each device a message. Also returns a snapshot, and a device that has no row in its `messages`.
    async fn push_to_all(&self, text: &str) -> (Vec<MessageRef>, Snapshot, Option<usize>) {
        let push = async |(_, to): &(_, _)| self.fixture.push(message(to, text)).await;
        let accepted = join_all(self.devices.iter().map(push)).await;
        let sent = Vec::from_iter(accepted.into_iter().map(|it| it.unwrap().message));
        let snapshot = self.snapshot().await;
        let journaled = run_sql(&snapshot.location, WITHOUT_MESSAGES).await;
        (sent, snapshot, journaled.map(|number| number as usize))
    }

    /// Repeats [`Busy::push_to_all`] until a snapshot has one device's only message in its journal.
    async fn until_journaled(&self) -> (Vec<MessageRef>, Snapshot, usize) {
        for _ in 0..100 {
            match self.push_to_all("first").await {
                (sent, snapshot, Some(number)) => return (sent, snapshot, number),
                (sent, ..) => self.ack(&sent).await,
            }
        }
        panic!("no message has gone into the journal");
    }

    async fn ack(&self, sent: &[MessageRef]) {
        for ((mailbox, _), message) in self.devices.iter().zip(sent) {
            mailbox.ack(&[message.position]).await.unwrap();
        }
    }

    async fn snapshot(&self) -> Snapshot {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::Sqlite(folder.path().join("copy.db"));
        transfer(&self.fixture.location, &location, |_, _| {})
            .await
            .unwrap();
        Snapshot {
            location,
            _folder: folder,
        }
    }
}

/// The number of a device that has nothing in `messages`.
const WITHOUT_MESSAGES: &str = "SELECT CAST(id AS integer) FROM channels c
                                WHERE NOT EXISTS (SELECT 1 FROM messages WHERE device = c.device)";

async fn waiting_in(store: &Store, to: &Subscription) -> Vec<String> {
    let mailbox = store.resume(to.device, WebPush, None).await.unwrap();
    let mailbox = mailbox.expect("the device is known");
    texts(&mailbox.read(mailbox.backlog().start, 10_000).await.unwrap())
}

#[tokio::test]
async fn journaled_messages_survive_a_crash_and_a_move_to_postgres() {
    let busy = Busy::open(|_| {}).await;
    let (_, snapshot, _) = busy.until_journaled().await;
    let mut locations = vec![snapshot.location.clone()];
    let postgres = Postgres::create().await;
    if let Some(postgres) = &postgres {
        let target = Location::Postgres(postgres.url().into());
        transfer(&snapshot.location, &target, |_, _| {})
            .await
            .unwrap();
        // Two nodes start at once, and each finds the journal.
        locations.extend([target.clone(), target]);
    }

    let open = |location| Store::open(location, Limits::default());
    let stores = join_all(locations.iter().map(open)).await;

    for (store, location) in stores.into_iter().zip(&locations) {
        let store = store.unwrap();
        for (_, to) in &busy.devices {
            assert_eq!(waiting_in(&store, to).await, ["first"]);
        }
        assert!(pushbell_store::check(location).await.unwrap().is_empty());
        store.close().await;
    }
}

#[tokio::test]
async fn a_command_that_only_reads_sees_journaled_messages() {
    let busy = Busy::open(|_| {}).await;
    let (sent, snapshot, number) = busy.until_journaled().await;
    let to = &busy.devices[number].1;

    let store = Store::inspect(&snapshot.location).await.unwrap();

    assert_eq!(store.census().await.unwrap().waiting, DEVICES as u64);
    let device = store.inspect_device(to.device).await.unwrap().unwrap();
    let channel = store.inspect_endpoint(to).await.unwrap().unwrap();
    assert_eq!([device.waiting, channel.waiting], [1, 1]);
    let state = store.message_state(sent[number]).await.unwrap();
    assert_eq!(state, Some(ReceiptState::Stored));
}

#[tokio::test]
async fn unacked_messages_leave_the_journal_and_acked_ones_leave_no_trace() {
    let busy = Busy::open(|_| {}).await;
    let (sent, ..) = busy.until_journaled().await;

    busy.ack(&sent[..DEVICES / 2]).await;

    let fixture = &busy.fixture;
    eventually("the journal is empty", async || {
        let with_a_body = "journal WHERE instr(record, CAST('first' AS blob))";
        fixture.count(with_a_body).await == 0
            && fixture.count("messages").await == DEVICES as i64 / 2
    })
    .await;
}

#[tokio::test]
async fn closing_empties_the_journal() {
    let mut busy = Busy::open(|_| {}).await;
    busy.until_journaled().await;
    busy.devices.clear();

    busy.fixture.store.close().await;

    assert_eq!(busy.fixture.count("messages").await, DEVICES as i64);
}

#[tokio::test]
async fn a_position_that_no_row_records_is_not_given_again_when_the_clock_goes_back() {
    let mut busy = Busy::open(|_| {}).await;
    let (_, to) = busy.devices.pop().unwrap();
    busy.devices.clear();
    // A record with no messages, and a floor in the year 2248.
    let record = "x'01 0000080000000000 00000000 00000000'".replace(' ', "");
    let insert = format!("INSERT INTO journal VALUES (1000, {record})");
    busy.fixture.sql(&insert).await;
    busy.fixture.reopen().await;

    let accepted = busy.fixture.push(message(&to, "x")).await.unwrap();

    assert_eq!(accepted.message.position, Position(0x0800_0000_0001));
}

#[tokio::test]
async fn the_ack_of_a_journaled_message_raises_the_floor_rather_than_write_its_device_s_row() {
    let busy = Busy::open(|_| {}).await;
    let fixture = &busy.fixture;

    eventually("an ack leaves a row alone", async || {
        let (sent, ..) = busy.push_to_all("x").await;
        busy.ack(&sent).await;
        let is_saved = async || fixture.store.census().await.unwrap().waiting == 0;
        eventually("the acks are saved", is_saved).await;
        let mut is_any_left_alone = false;
        for (number, MessageRef { position, .. }) in sent.into_iter().enumerate() {
            let lagging = format!(
                "devices d JOIN channels c ON device = d.id WHERE c.id = '{number}' AND position < {}",
                position.0
            );
            let floor = format!("journal WHERE substr(record, 2, 8) >= x'{:016x}'", position.0);
            if fixture.count(&lagging).await == 1 {
                assert!(fixture.count(&floor).await > 0);
                is_any_left_alone = true;
            }
        }
        is_any_left_alone
    })
    .await;
}

#[tokio::test]
async fn a_damaged_row_of_the_journal_fails_the_check_and_stops_no_write() {
    let busy = Busy::open(|_| {}).await;
    let (sent, snapshot, number) = busy.until_journaled().await;
    let (to, position) = (&busy.devices[number].1, sent[number].position.0);
    // The message has moved, and the row that says so cannot be read.
    let damage = format!(
        "INSERT INTO messages (device, position, channel, urgency, transient, size, encoding, data)
         SELECT device, {position}, id, 2, 0, 133, 'aes128gcm', CAST('first' AS blob) FROM channels
         WHERE id = '{number}';
         INSERT INTO journal VALUES (1000000, x'01ff')"
    );
    assert!(check(&snapshot.location).await.unwrap().is_empty());
    run_sql(&snapshot.location, &damage).await;
    let problems = check(&snapshot.location).await.unwrap();
    let expected = "damaged rows in the journal: 1 (such as row 1000000)";
    assert!(
        problems.iter().any(|it| it.to_string() == expected),
        "{problems:?}"
    );
    let store = Store::open(&snapshot.location, Limits::default())
        .await
        .unwrap();

    store.push(message(to, "second")).await.unwrap().unwrap();

    assert_eq!(waiting_in(&store, to).await, ["first", "second"]);
}

#[tokio::test]
async fn random_writes_from_two_processes_leave_what_a_model_predicts() {
    const QUOTA: usize = 6;
    let busy = Busy::open(|limits| limits.messages_per_channel = QUOTA as u32).await;
    let Busy { fixture, devices } = &busy;
    let command = Store::administer(&fixture.location).await.unwrap();
    let mut random = fastrand::Rng::with_seed(8291);
    // For each device, by position: the text, and whether it has the topic.
    let mut model = vec![BTreeMap::<Position, (String, bool)>::new(); DEVICES];
    let mut journaled = 0;

    for round in 0..60 {
        let plan = Vec::from_iter((0..40).map(|n| {
            let text = format!("{round} {n}");
            (random.usize(..DEVICES), text, random.u8(..10) == 0)
        }));
        let pushes = plan.iter().map(|(number, text, has_topic)| {
            let push = message(&devices[*number].1, text);
            fixture.push(if *has_topic {
                on_topic(push, "news")
            } else {
                push
            })
        });
        let outcomes = join_all(pushes).await;
        for (outcome, (number, text, has_topic)) in outcomes.into_iter().zip(plan) {
            let waiting = &mut model[number];
            waiting.retain(|_, (_, had_topic)| !(has_topic && *had_topic));
            if waiting.len() == QUOTA {
                assert_eq!(outcome.err(), Some(PushRefusal::ChannelFull));
            } else {
                let position = outcome.unwrap().message.position;
                assert!(waiting.keys().all(|&earlier| earlier < position));
                waiting.insert(position, (text, has_topic));
            }
        }
        let total = model.iter().map(BTreeMap::len).sum::<usize>() as i64;
        journaled += total - fixture.count("messages").await;

        let expected = |number: usize| Vec::from_iter(model[number].values().map(|it| &*it.0));
        for (number, (mailbox, _)) in devices.iter().enumerate() {
            let positions = Vec::from_iter(model[number].keys().copied());
            assert_eq!(texts(&read_all(mailbox).await), expected(number));
            let reread = mailbox.reread(&positions).await.unwrap();
            assert_eq!(texts(&reread), expected(number));
            if let [first, _, _, ..] = positions[..] {
                let second = mailbox.read(first, 1).await.unwrap();
                assert_eq!(texts(&second), expected(number)[1..2]);
            }
        }
        if round % 15 == 0 {
            let snapshot = busy.snapshot().await;
            let after_crash = Store::open(&snapshot.location, Limits::default()).await;
            let after_crash = after_crash.unwrap();
            for (number, (_, to)) in devices.iter().enumerate() {
                assert_eq!(waiting_in(&after_crash, to).await, expected(number));
            }
            after_crash.close().await;
        }

        for ((mailbox, to), waiting) in devices.iter().zip(&mut model) {
            for (position, _) in Vec::from_iter(waiting.extract_if(.., |_, _| random.u8(..3) > 0)) {
                let device = to.device;
                let withdrawn = MessageRef { device, position };
                match random.u8(..100) {
                    0 => command.withdraw(withdrawn).await.unwrap(),
                    1..4 => fixture.store.withdraw(withdrawn).await.unwrap(),
                    _ => mailbox.ack(&[position]).await.unwrap(),
                }
            }
        }
        let total = model.iter().map(BTreeMap::len).sum::<usize>() as u64;
        let is_saved = async || fixture.store.census().await.unwrap().waiting == total;
        eventually("the acks are saved", is_saved).await;
    }

    assert!(journaled > 100, "only {journaled} were seen in the journal");
    assert_eq!(fixture.problems().await, [""; 0]);
}
