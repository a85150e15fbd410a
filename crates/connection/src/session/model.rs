//! The session against a model of its mailbox and its device, under seeded random events in virtual
//! time. The model knows only the promises, and nothing of cursors.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use fastrand::Rng;
use pushbell_protocol::{Keyring, SecretKey};
use serde_json::{Value, json};

use super::window::{MAX_UNACKED, MAX_UNACKED_PER_CHANNEL};
use super::*;

const CHANNELS: usize = 5;

struct Model {
    rng: Rng,
    now: Instant,
    links: Arc<Links>,
    device: DeviceId,
    session: Session,
    /// The mailbox, its last position, and the notices that the session has not had yet.
    waiting: BTreeMap<Position, Message>,
    end: Position,
    notices: VecDeque<Notice>,
    store_is_down: bool,
    /// What this connection has been sent and has not acked: the frame, and when it last came.
    unacked: BTreeMap<Position, (Value, Instant)>,
    acked: HashSet<Position>,
    /// Order holds within one urgency, and across them only while the filter has never been on.
    newest_seen: HashMap<(ChannelId, Option<Urgency>), Position>,
    urgencies: HashMap<Position, Urgency>,
    filters: bool,
    min_urgency: Urgency,
}

impl Model {
    fn new(seed: u64) -> Self {
        let keyring = Keyring::new(&SecretKey::generate(), &[]);
        let links = Arc::new(Links::new(
            "https://push.example.com".parse().unwrap(),
            keyring,
        ));
        let now = Instant::now();
        let mut model = Self {
            rng: Rng::with_seed(seed),
            now,
            session: Session::new(Dialect::WebPush, links.clone(), Timers::default(), now),
            links,
            device: DeviceId::random(),
            waiting: BTreeMap::new(),
            end: Position(0),
            notices: VecDeque::new(),
            store_is_down: false,
            unacked: BTreeMap::new(),
            acked: HashSet::new(),
            newest_seen: HashMap::new(),
            urgencies: HashMap::new(),
            filters: seed % 2 == 1,
            min_urgency: Urgency::VeryLow,
        };
        model.reconnect();
        model
    }

    fn step(&mut self) {
        match self.rng.u32(..100) {
            0..20 => {
                let (channel, count) = (
                    self.rng.usize(..CHANNELS),
                    *self.rng.choice(&[1, 1, 3, 130]).unwrap(),
                );
                (0..count).for_each(|_| self.store(channel));
            }
            20..50 => (0..self.rng.usize(..200)).for_each(|_| self.notify()),
            50..65 => (0..self.rng.usize(..60)).for_each(|_| self.ack_any()),
            65..85 => {
                let millis = self.rng.choice([0, 1, 2_000, 31_000]).unwrap();
                self.wait(Duration::from_millis(millis));
            }
            85..92 => {
                // It expires, or is withdrawn.
                let doomed = self.rng.choice(self.waiting.keys().copied());
                doomed.map(|position| self.waiting.remove(&position));
            }
            92..96 if self.filters => {
                let min = self.any_urgency();
                self.filter(min);
            }
            92..98 => self.store_is_down = self.rng.u8(..3) == 0,
            _ => self.reconnect(),
        }
    }

    fn any_urgency(&mut self) -> Urgency {
        self.rng
            .choice([
                Urgency::VeryLow,
                Urgency::Low,
                Urgency::Normal,
                Urgency::High,
            ])
            .unwrap()
    }

    fn filter(&mut self, min: Urgency) {
        self.feed(Input::Text(
            &json!({ "messageType": "urgency", "min": min.as_str() }).to_string(),
        ));
    }

    fn store(&mut self, channel: usize) {
        let previous = self.end;
        self.end.0 += self.rng.i64(1..4);
        let mut message = Message::new(self.end, ChannelId::opaque(&channel.to_string()).unwrap());
        message.urgency = self.any_urgency();
        self.urgencies.insert(self.end, message.urgency);
        if self.rng.u8(..20) == 0 {
            message.slot = Some("topic".to_owned());
            self.waiting
                .retain(|_, old| old.slot.is_none() || old.channel != message.channel);
        }
        self.waiting.insert(self.end, message.clone());
        // From this node, from another, or from another whose hint was lost.
        match self.rng.u8(..10) {
            0..7 => self.notices.push_back(Notice::Stored { previous, message }),
            7..9 => self.notices.push_back(Notice::Grown(self.end)),
            _ => {}
        }
    }

    fn notify(&mut self) {
        if let Some(notice) = self.notices.pop_front() {
            self.feed(Input::Notice(notice));
        }
    }

    fn ack_any(&mut self) {
        let Some(position) = self.rng.choice(self.unacked.keys().copied()) else {
            return;
        };
        let (frame, _) = self.unacked.remove(&position).unwrap();
        let ack = json!({ "messageType": "ack", "updates": [frame] }).to_string();
        self.acked.insert(position);
        (0..self.rng.u8(1..3)).for_each(|_| self.feed(Input::Text(&ack)));
        assert!(
            !self.waiting.contains_key(&position),
            "an ack deletes its message"
        );
    }

    /// Wakes the session only when it asks for that.
    fn wait(&mut self, duration: Duration) {
        let until = self.now + duration;
        for wakings in 0.. {
            assert!(wakings < 1_000, "the session spins");
            if self.session.deadline() > until {
                break;
            }
            self.now = self.now.max(self.session.deadline());
            self.feed(Input::Timeout);
        }
        self.now = until;
    }

    fn reconnect(&mut self) {
        self.session = Session::new(
            Dialect::WebPush,
            self.links.clone(),
            Timers::default(),
            self.now,
        );
        self.notices.clear();
        self.unacked.clear();
        self.newest_seen.clear();
        self.feed(Input::Text(r#"{"messageType":"hello"}"#));
    }

    fn feed(&mut self, input: Input<'_>) {
        let mut effects = Effects::new();
        self.session.handle(input, self.now, &mut effects);
        while let Some(effect) = effects.pop_front() {
            if let Some(answer) = self.perform(effect) {
                self.session.handle(answer, self.now, &mut effects);
            }
        }
    }

    fn perform(&mut self, effect: Effect) -> Option<Input<'static>> {
        let is_up = !self.store_is_down;
        match effect {
            Effect::Open(_) => Some(Input::Opened(Some((
                self.device,
                Backlog {
                    start: Position(0),
                    end: self.end,
                },
                self.min_urgency,
            )))),
            Effect::Mailbox(Request::Filter(min)) => {
                self.min_urgency = if is_up { min } else { self.min_urgency };
                Some(Input::Filtered(is_up.then_some(min)))
            }
            Effect::RecordSent(_) => None,
            Effect::Ping => Some(Input::ControlFrame),
            Effect::Mailbox(Request::Read(asked)) => {
                let later = self
                    .waiting
                    .range(Position(asked.after.0 + 1)..)
                    .map(|(_, message)| message);
                let wanted = later.filter(|message| {
                    asked
                        .channel
                        .as_ref()
                        .is_none_or(|channel| *channel == message.channel)
                });
                let found = is_up.then(|| wanted.take(asked.limit).cloned().collect());
                Some(Input::Read { asked, found })
            }
            Effect::Mailbox(Request::Reread(wanted)) => {
                let found = is_up.then(|| {
                    wanted
                        .iter()
                        .filter_map(|at| self.waiting.get(at).cloned())
                        .collect()
                });
                Some(Input::Reread { wanted, found })
            }
            Effect::Mailbox(Request::Ack(positions)) => {
                assert!(
                    positions
                        .iter()
                        .all(|position| self.acked.contains(position)),
                    "only an ack deletes"
                );
                self.waiting
                    .retain(|position, _| !positions.contains(position));
                None
            }
            Effect::Send(frame) => {
                self.receive(serde_json::from_str(&frame.into_text()).unwrap());
                None
            }
            other => panic!("a device that behaves has caused {other:?}"),
        }
    }

    fn receive(&mut self, frame: Value) {
        let Some(id) = frame["version"].as_str() else {
            return;
        };
        let position = self.links.open_message(id).unwrap().position;
        let channel = ChannelId::opaque(frame["channelID"].as_str().unwrap()).unwrap();
        assert!(!self.acked.contains(&position), "acked means gone");
        assert!(
            self.urgencies[&position] >= self.min_urgency,
            "the filter holds"
        );
        match self.unacked.insert(position, (frame, self.now)) {
            Some((_, sent)) => assert!(
                self.now >= sent + Timers::default().retry,
                "a repeat waits for its time"
            ),
            None => {
                let lane = |at: &Position| self.filters.then(|| self.urgencies[at]);
                let before = self
                    .newest_seen
                    .insert((channel.clone(), lane(&position)), position)
                    .unwrap_or_default();
                assert!(before < position, "a channel's messages come in order");
                let mut between = self.waiting.range(Position(before.0 + 1)..position);
                assert!(
                    between
                        .all(|(at, message)| message.channel != channel
                            || lane(at) != lane(&position)),
                    "none is skipped"
                );
            }
        }
    }

    /// Counts only messages that are still stored, since the session may forget the rest.
    fn assert_window_is_bounded(&self) {
        let held: Vec<_> = self
            .unacked
            .keys()
            .filter_map(|position| self.waiting.get(position))
            .collect();
        let of = |channel: usize| {
            held.iter()
                .filter(|message| message.channel.as_str() == channel.to_string())
                .count()
        };
        assert!(
            held.len() <= MAX_UNACKED + CHANNELS
                && (0..CHANNELS).all(|channel| of(channel) <= MAX_UNACKED_PER_CHANNEL)
        );
    }

    /// With the store up and a rescan done, what is unacked comes again and acks bring the rest.
    fn assert_all_arrives(&mut self) {
        self.store_is_down = false;
        self.filter(Urgency::VeryLow);
        self.notices.push_back(Notice::Grown(self.end));
        (0..self.notices.len()).for_each(|_| self.notify());
        let (retry, before) = (Timers::default().retry, self.now);
        self.wait(retry);
        let is_overdue = |(position, (_, sent)): (&Position, &(Value, Instant))| {
            self.waiting.contains_key(position) && *sent < before
        };
        assert!(
            !self.unacked.iter().any(is_overdue),
            "what is unacked is sent again"
        );
        while !self.waiting.is_empty() {
            assert!(
                !self.unacked.is_empty(),
                "{} messages never come",
                self.waiting.len()
            );
            (0..self.unacked.len()).for_each(|_| self.ack_any());
            self.wait(Duration::ZERO);
        }
    }
}

#[test]
fn a_session_keeps_the_promises_under_random_events() {
    for seed in 0..40 {
        println!("seed {seed}");
        let mut model = Model::new(seed);
        for _ in 0..120 {
            model.step();
            model.assert_window_is_bounded();
        }
        model.assert_all_arrives();
    }
}
