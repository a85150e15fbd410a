//! The session in virtual time. The stories in `tests/` cover the same protocol over real sockets.

use std::time::Duration;

use pushbell_protocol::{Keyring, SecretKey};

use super::window::{
    MAX_UNACKED, MAX_UNACKED_PER_CHANNEL, MAX_UNACKED_WHEN_STALLED, STALL_TIME, STORE_RETRY,
};
use super::*;

const RETRY: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(1);

struct Harness {
    session: Session,
    now: Instant,
}

impl Harness {
    fn connect(dialect: Dialect) -> Self {
        let keyring = Keyring::new(&SecretKey::generate(), &[]);
        let links = Links::new("https://push.example.com".parse().unwrap(), keyring);
        let now = Instant::now();
        Self {
            session: Session::new(dialect, links.into(), Timers::default(), now),
            now,
        }
    }

    /// A session just after its hello, whose mailbox holds positions up to `end`.
    fn open(dialect: Dialect, end: i64) -> Self {
        let mut harness = Self::connect(dialect);
        assert_eq!(
            harness.feed(Input::Text(r#"{"messageType":"hello"}"#)),
            [Effect::Open(None)]
        );
        let backlog = Backlog {
            start: Position(0),
            end: Position(end),
        };
        let effects = harness.feed(Input::Opened(Some((
            DeviceId::random(),
            backlog,
            Urgency::VeryLow,
        ))));
        assert_eq!(
            effects[1..],
            Vec::from_iter((end > 0).then(|| read(page(0))))
        );
        harness
    }

    fn feed(&mut self, input: Input<'_>) -> Vec<Effect> {
        let mut effects = Effects::new();
        self.session.handle(input, self.now, &mut effects);
        // tests/history.rs covers these.
        effects.retain(|effect| !matches!(effect, Effect::RecordSent(_)));
        effects.into()
    }

    /// Lets time pass, waking the session only if it asked for that.
    fn wait(&mut self, duration: Duration) -> Vec<Effect> {
        self.now += duration;
        if self.session.deadline() <= self.now {
            self.feed(Input::Timeout)
        } else {
            Vec::new()
        }
    }

    fn arrive(&mut self, message: Message) -> Vec<Effect> {
        let previous = Position(message.position.0 - 1);
        self.feed(Input::Notice(Notice::Stored { previous, message }))
    }

    fn ack(&mut self, n: i64) -> Vec<Effect> {
        let frame =
            format!(r#"{{"messageType":"ack","updates":[{{"channelID":"mail","version":{n}}}]}}"#);
        self.feed(Input::Text(&frame))
    }

    fn reread(&mut self, wanted: &[i64], found: Option<&[i64]>) -> Vec<Effect> {
        let found = found.map(|found| found.iter().copied().map(message).collect());
        self.feed(Input::Reread {
            wanted: positions(wanted),
            found,
        })
    }
}

fn mail() -> ChannelId {
    ChannelId::opaque("mail").unwrap()
}

/// The message at position `n`, with `n` as its version.
fn message(n: i64) -> Message {
    let mut message = Message::new(Position(n), mail());
    message.version = Some(n as u64);
    message
}

fn positions(numbers: &[i64]) -> Vec<Position> {
    numbers.iter().copied().map(Position).collect()
}

fn sent(n: i64) -> Effect {
    Effect::Send(ServerFrame::update(&mail(), n as u64))
}

fn page(after: i64) -> Read {
    Read {
        channel: None,
        after: Position(after),
        limit: MAX_UNACKED_PER_CHANNEL,
    }
}

fn read(asked: Read) -> Effect {
    Effect::Mailbox(Request::Read(asked))
}

fn reread(numbers: &[i64]) -> Effect {
    Effect::Mailbox(Request::Reread(positions(numbers)))
}

#[test]
fn a_failed_look_up_closes_the_socket_rather_than_give_a_new_uaid() {
    let mut device = Harness::connect(Dialect::WebPush);
    device.feed(Input::Text(
        r#"{"messageType":"hello","uaid":"fd52438f1c4941e0a2e498e49833cc9c"}"#,
    ));
    assert_eq!(
        device.feed(Input::Opened(None)),
        [Effect::Close(Close::StoreUnavailable)]
    );
}

#[test]
fn a_silent_device_has_ten_seconds_to_say_hello() {
    let mut device = Harness::connect(Dialect::WebPush);
    assert_eq!(device.wait(Duration::from_secs(10) - TICK), []);
    assert_eq!(device.feed(Input::ControlFrame), []);
    assert_eq!(device.wait(TICK), [Effect::Close(Close::HelloTimeout)]);
}

#[test]
fn a_live_message_needs_no_read() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    assert_eq!(device.arrive(message(1)), [sent(1)]);
    assert_eq!(
        device.ack(1),
        [Effect::Mailbox(Request::Ack(positions(&[1])))]
    );
    assert_eq!(device.ack(1), []);
    assert_eq!(device.wait(RETRY), []);
}

#[test]
fn a_live_message_never_overtakes_an_unread_one_nor_comes_twice() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    assert_eq!(device.arrive(message(2)), []);
    assert_eq!(device.wait(TICK), [read(page(0))]);
    let found = Some(vec![message(1), message(2), message(3)]);
    assert_eq!(
        device.feed(Input::Read {
            asked: page(0),
            found
        }),
        [sent(1), sent(2), sent(3)]
    );
    assert_eq!(device.arrive(message(3)), []);
    assert_eq!(device.arrive(message(4)), [sent(4)]);
}

#[test]
fn unacked_messages_come_again_every_sixty_seconds_until_they_are_gone() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    for n in 1..=3 {
        device.arrive(message(n));
    }
    device.ack(2);
    assert_eq!(device.wait(RETRY - TICK), []);
    assert_eq!(device.wait(TICK), [reread(&[1, 3])]);
    assert_eq!(device.reread(&[1, 3], Some(&[3])), [sent(3)]);
    assert_eq!(device.wait(RETRY - TICK), []);
    assert_eq!(device.wait(TICK), [reread(&[3])]);
}

#[test]
fn a_channel_that_has_used_its_share_waits_for_acks_and_holds_up_no_other() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    for n in 1..=105 {
        assert_eq!(
            device.arrive(message(n)),
            Vec::from_iter((n <= 100).then(|| sent(n)))
        );
    }
    let mut other = message(106);
    other.channel = ChannelId::opaque("other").unwrap();
    assert_eq!(device.arrive(other).len(), 1);
    assert_eq!(device.wait(TICK), []);

    let mut refill = |acked: [i64; 3], after, found: [i64; 3]| {
        for n in acked {
            device.ack(n);
        }
        let asked = Read {
            channel: Some(mail()),
            after: Position(after),
            limit: 3,
        };
        assert_eq!(device.wait(TICK), [read(asked.clone())]);
        device.feed(Input::Read {
            asked,
            found: Some(found.map(message).into()),
        })
    };
    assert_eq!(
        refill([7, 8, 9], 100, [101, 102, 103]),
        [101, 102, 103].map(sent)
    );
    assert_eq!(
        refill([1, 2, 3], 103, [104, 105, 107]),
        [104, 105].map(sent)
    );
    assert_eq!(device.arrive(message(107)), [sent(107)]);
}

#[test]
fn a_version_gets_past_messages_that_are_never_acked() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    for n in 1..=101 {
        device.arrive(message(n));
    }
    let mut version = message(102);
    version.slot = Some("version".into());
    assert_eq!(device.arrive(version), []);
    let overdue = Vec::from_iter((1..=100).chain([102]));
    assert_eq!(device.wait(RETRY), [reread(&overdue)]);
    assert_eq!(
        device.reread(&overdue, Some(&overdue)).last(),
        Some(&sent(102))
    );
}

#[test]
fn the_whole_window_is_bounded_too() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    let sent = (1..=1000).flat_map(|n| {
        let mut message = message(n);
        message.channel = ChannelId::opaque(&n.to_string()).unwrap();
        device.arrive(message)
    });
    assert_eq!(sent.count(), MAX_UNACKED);
    assert_eq!(device.wait(TICK), []);
}

#[test]
fn every_channel_gets_a_turn_however_many_are_never_acked() {
    let mailbox = Vec::from_iter((1..=1_200).map(|n| {
        let mut message = message(n);
        message.channel = ChannelId::opaque(&n.to_string()).unwrap();
        message
    }));
    let mut device = Harness::open(Dialect::SimplePush, 0);
    device.feed(Input::Notice(Notice::Grown(Position(1_200))));
    let mut seen = std::collections::HashSet::new();
    let mut run_for = |duration| {
        let mut effects = device.wait(duration);
        while let Some(effect) = effects.pop() {
            let found = |wanted: &dyn Fn(&Message) -> bool, limit| {
                let matches = mailbox.iter().filter(|message| wanted(message));
                Some(matches.take(limit).cloned().collect())
            };
            effects.extend(match effect {
                Effect::Mailbox(Request::Read(asked)) => {
                    let is_asked = |message: &Message| {
                        let channel = asked.channel.as_ref().unwrap_or(&message.channel);
                        message.position > asked.after && *channel == message.channel
                    };
                    let found = found(&is_asked, asked.limit);
                    device.feed(Input::Read { asked, found })
                }
                Effect::Mailbox(Request::Reread(wanted)) => {
                    assert!(wanted.len() <= MAX_UNACKED_WHEN_STALLED);
                    let found = found(&|message| wanted.contains(&message.position), usize::MAX);
                    device.feed(Input::Reread { wanted, found })
                }
                Effect::Send(frame) => {
                    seen.insert(frame.into_text());
                    Vec::new()
                }
                other => panic!("{other:?}"),
            });
            if effects.is_empty() {
                effects = device.wait(Duration::ZERO);
            }
        }
        seen.len()
    };
    assert_eq!(run_for(TICK), MAX_UNACKED);
    // The first wake-up only plans the read.
    run_for(STALL_TIME);
    assert_eq!(run_for(Duration::ZERO), MAX_UNACKED_WHEN_STALLED);
    run_for(RETRY);
    assert_eq!(run_for(RETRY), 1_200);

    for n in 1..=1_200 {
        let ack =
            format!(r#"{{"messageType":"ack","updates":[{{"channelID":"{n}","version":{n}}}]}}"#);
        let deletion = Effect::Mailbox(Request::Ack(vec![Position(n)]));
        assert_eq!(device.feed(Input::Text(&ack)), [deletion]);
    }
}

#[test]
fn replaced_versions_do_not_clog_the_window() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    for n in 1..=300 {
        let mut version = message(n);
        version.slot = Some("version".into());
        assert_eq!(device.arrive(version), [sent(n)]);
    }
    assert_eq!(device.ack(299), []);
    assert_eq!(device.wait(RETRY), [reread(&[300])]);
}

#[test]
fn a_failed_read_keeps_the_socket_and_is_tried_again() {
    let mut device = Harness::open(Dialect::SimplePush, 1);
    assert_eq!(
        device.feed(Input::Read {
            asked: page(0),
            found: None
        }),
        []
    );
    assert_eq!(device.wait(STORE_RETRY - TICK), []);
    assert_eq!(device.wait(TICK), [read(page(0))]);
    assert_eq!(
        device.feed(Input::Read {
            asked: page(0),
            found: Some(vec![message(1)])
        }),
        [sent(1)]
    );

    assert_eq!(device.wait(RETRY), [reread(&[1])]);
    assert_eq!(device.reread(&[1], None), []);
    assert_eq!(device.wait(STORE_RETRY), [reread(&[1])]);
}

#[test]
fn a_ping_frame_goes_out_every_five_minutes_and_must_be_answered() {
    let five_minutes = Duration::from_secs(300);
    let mut device = Harness::open(Dialect::WebPush, 0);
    assert_eq!(device.wait(five_minutes - TICK), []);
    assert_eq!(device.wait(TICK), [Effect::Ping]);
    device.feed(Input::ControlFrame);
    assert_eq!(device.wait(five_minutes), [Effect::Ping]);
    assert_eq!(
        device.wait(Duration::from_secs(10)),
        [Effect::Close(Close::PongTimeout)]
    );
}

#[test]
fn the_wait_for_a_pong_starts_once_the_ping_is_written() {
    let timers = Timers::default();
    let mut device = Harness::open(Dialect::WebPush, 0);
    assert_eq!(device.wait(timers.ping), [Effect::Ping]);
    device.now += 2 * timers.patience;
    assert_eq!(device.feed(Input::PingWritten), []);
    assert_eq!(device.wait(timers.patience - TICK), []);
    assert_eq!(device.wait(TICK), [Effect::Close(Close::PongTimeout)]);
}

#[test]
fn a_device_is_overdue_only_when_it_owes_a_frame() {
    let is_overdue_after =
        |device: &Harness, wait| device.session.is_device_overdue(device.now + wait);
    let assert_overdue_at = |device: &Harness, wait| {
        assert!(!is_overdue_after(device, wait - TICK) && is_overdue_after(device, wait));
    };
    let timers = Timers::default();
    assert_overdue_at(&Harness::connect(Dialect::WebPush), timers.patience);

    let mut device = Harness::open(Dialect::SimplePush, 0);
    device.arrive(message(1));
    assert_overdue_at(&device, RETRY);
    device.ack(1);
    assert!(!is_overdue_after(&device, timers.ping));
    assert_eq!(device.wait(timers.ping), [Effect::Ping]);
    assert_overdue_at(&device, timers.patience);
    device.feed(Input::ControlFrame);

    // A planned read is the server's own work, and must not wait for the socket.
    device.arrive(message(3));
    assert!(device.session.deadline() <= device.now && !is_overdue_after(&device, TICK));
}

#[test]
fn web_push_pings_must_be_45_seconds_apart() {
    let gap = Duration::from_secs(45);
    let mut device = Harness::open(Dialect::WebPush, 0);
    assert_eq!(
        device.feed(Input::Text("{}")),
        [Effect::Send(ServerFrame::pong())]
    );
    device.wait(gap);
    assert_eq!(
        device.feed(Input::Text("{}")),
        [Effect::Send(ServerFrame::pong())]
    );
    device.wait(gap - TICK);
    assert_eq!(
        device.feed(Input::Text("{}")),
        [Effect::Close(Close::PingTooSoon)]
    );
}

#[test]
fn simplepush_pings_are_answered_at_most_once_a_second() {
    let (mut device, pong) = (
        Harness::open(Dialect::SimplePush, 0),
        [Effect::Send(ServerFrame::pong())],
    );
    assert_eq!(device.feed(Input::Text("{}")), pong);
    for _ in 0..100 {
        assert_eq!(device.feed(Input::Text("{}")), []);
    }
    assert_eq!(device.wait(Duration::from_secs(1) - TICK), []);
    assert_eq!(device.wait(TICK), pong);
    assert_eq!(device.wait(Duration::from_secs(1)), []);
    assert_eq!(device.feed(Input::Text("{}")), pong);
}

#[test]
fn an_ending_session_still_takes_acks() {
    let mut device = Harness::open(Dialect::SimplePush, 0);
    device.arrive(message(1));
    assert_eq!(
        device.feed(Input::Notice(Notice::Superseded)),
        [Effect::Close(Close::Superseded)]
    );
    assert!(device.session.awaits_acks());
    assert_eq!(
        device
            .session
            .final_acks(r#"{"channelID":"mail","version":1}"#),
        [Request::Ack(positions(&[1]))]
    );
    assert!(!device.session.awaits_acks());
}
