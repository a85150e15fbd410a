//! One device's conversation, in either dialect. Time is an argument and effects are values.

mod keepalive;
#[cfg(test)]
mod tests;
mod window;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use pushbell_protocol::frames::{Ack, ClientFrame, FrameError, Hello, ServerFrame};
use pushbell_protocol::vapid::{KeyHash, PublicKey};
use pushbell_protocol::{ChannelId, DeviceId, Dialect, Links, MessageRef, Position, Subscription};
use pushbell_store::{Backlog, Message, Notice, RegisterRefusal};

use self::keepalive::Keepalive;
use self::window::{Read, Window};
use crate::Timers;
use crate::close::Close;

const STORE_FAILED: &str = "the database is unavailable; try again later";

/// Something that has happened. Where an answer is `None`, the store failed.
pub(crate) enum Input<'a> {
    Text(&'a str),
    /// A Ping or a Pong: a sign of life.
    ControlFrame,
    /// [`Session::deadline`] may have passed.
    Timeout,
    Notice(Notice),
    Opened(Option<(DeviceId, Backlog)>),
    Registered {
        channel: ChannelId,
        outcome: Option<Result<Subscription, RegisterRefusal>>,
    },
    Unregistered {
        channel: ChannelId,
        done: bool,
    },
    Read {
        asked: Read,
        found: Option<Vec<Message>>,
    },
    Reread {
        wanted: Vec<Position>,
        found: Option<Vec<Message>>,
    },
}

/// Something to do. The caller performs effects in order, and feeds back the store's answers before
/// any other input.
#[derive(Debug, PartialEq)]
pub(crate) enum Effect {
    Send(ServerFrame),
    Ping,
    /// Resume the claimed mailbox, or else open a new one.
    Open(Option<Claim>),
    Mailbox(Request),
    Close(Close),
}

#[derive(Debug, PartialEq)]
pub(crate) struct Claim {
    pub(crate) device: DeviceId,
    pub(crate) channels: Option<Vec<ChannelId>>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Request {
    Register {
        channel: ChannelId,
        key: Option<KeyHash>,
    },
    Unregister(ChannelId),
    Read(Read),
    Reread(Vec<Position>),
    Ack(Vec<Position>),
}

type Effects = VecDeque<Effect>;

pub(crate) struct Session {
    dialect: Dialect,
    links: Arc<Links>,
    timers: Timers,
    state: State,
}

enum State {
    AwaitingHello {
        until: Instant,
    },
    Opening {
        until: Instant,
        uaid: Option<String>,
    },
    Open(Open),
}

/// A session after its hello.
struct Open {
    dialect: Dialect,
    links: Arc<Links>,
    device: DeviceId,
    window: Window,
    keepalive: Keepalive,
}

impl Session {
    pub(crate) fn new(dialect: Dialect, links: Arc<Links>, timers: Timers, now: Instant) -> Self {
        Self {
            dialect,
            links,
            timers,
            state: State::AwaitingHello {
                until: now + timers.patience,
            },
        }
    }

    pub(crate) fn handle(&mut self, input: Input<'_>, now: Instant, out: &mut Effects) {
        let result = match &mut self.state {
            State::Open(open) => open.handle(input, now, out),
            _ => self.handle_handshake(input, now, out),
        };
        out.extend(result.err().map(Effect::Close));
    }

    /// When to send [`Input::Timeout`].
    pub(crate) fn deadline(&self) -> Instant {
        match &self.state {
            State::AwaitingHello { until } | State::Opening { until, .. } => *until,
            State::Open(open) => {
                let keepalive = open.keepalive.deadline();
                open.window
                    .deadline()
                    .map_or(keepalive, |window| window.min(keepalive))
            }
        }
    }

    pub(crate) fn awaits_acks(&self) -> bool {
        matches!(&self.state, State::Open(open) if !open.window.is_empty())
    }

    /// Reads a frame that arrives while the session ends. Only acks still count.
    pub(crate) fn parting_acks(&mut self, text: &str) -> Vec<Position> {
        match (&mut self.state, ClientFrame::parse(text)) {
            (State::Open(open), Ok(ClientFrame::Ack(acks))) => open.settle(&acks),
            _ => Vec::new(),
        }
    }

    fn handle_handshake(
        &mut self,
        input: Input<'_>,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), Close> {
        match (input, &mut self.state) {
            (Input::Text(text), &mut State::AwaitingHello { until }) => {
                let ClientFrame::Hello(hello) = ClientFrame::parse(text)? else {
                    return Err(Close::HelloExpected);
                };
                out.push_back(Effect::Open(self.claim(&hello)?));
                self.state = State::Opening {
                    until,
                    uaid: hello.uaid,
                };
            }
            (Input::Opened(opened), State::Opening { uaid, .. }) => {
                // A new UAID would make Firefox drop every subscription, so a failure must not give one.
                let (device, backlog) = opened.ok_or(Close::StoreUnavailable)?;
                let as_spelt = uaid
                    .take()
                    .filter(|uaid| DeviceId::parse(uaid) == Some(device));
                let uaid = as_spelt.unwrap_or_else(|| device.to_uaid());
                out.push_back(Effect::Send(ServerFrame::hello(self.dialect, &uaid)));
                let window = Window::new(backlog, self.timers.retry);
                out.extend(window.next_read().map(Effect::Mailbox));
                let keepalive = Keepalive::new(self.timers, now);
                self.state = State::Open(Open {
                    dialect: self.dialect,
                    links: self.links.clone(),
                    device,
                    window,
                    keepalive,
                });
            }
            (Input::Timeout, State::AwaitingHello { until }) if now >= *until => {
                return Err(Close::HelloTimeout);
            }
            _ => {}
        }
        Ok(())
    }

    fn claim(&self, hello: &Hello) -> Result<Option<Claim>, FrameError> {
        let Some(device) = hello.uaid.as_deref().and_then(DeviceId::parse) else {
            return Ok(None);
        };
        // Web Push clients may send a stale or empty list, and expect it to be ignored.
        let listed = match self.dialect {
            Dialect::SimplePush => hello.channels.as_ref().map_err(|error| *error)?.as_ref(),
            _ => None,
        };
        // Taking a malformed ID for an unknown one would wipe the device.
        let channels = listed.map(|ids| ids.iter().map(|id| ChannelId::opaque(id)).collect());
        let malformed = |_| FrameError::Field("channelIDs", "a list of valid channel IDs");
        Ok(Some(Claim {
            device,
            channels: channels.transpose().map_err(malformed)?,
        }))
    }
}

impl Open {
    fn handle(&mut self, input: Input<'_>, now: Instant, out: &mut Effects) -> Result<(), Close> {
        let mut to_send = Vec::new();
        match input {
            Input::Text(text) => {
                self.keepalive.heard();
                out.extend(self.handle_frame(ClientFrame::parse(text)?, now)?);
            }
            Input::ControlFrame => self.keepalive.heard(),
            Input::Timeout => {
                out.extend(self.keepalive.handle_timeout(now)?);
                out.extend(self.window.handle_timeout(now).map(Effect::Mailbox));
            }
            Input::Notice(Notice::Stored { previous, message }) => {
                to_send.extend(self.window.offer(previous, message, now));
            }
            Input::Notice(Notice::Grown(newest)) => self.window.grow(newest),
            Input::Notice(last) => return Err(Close::for_notice(&last)),
            Input::Registered { channel, outcome } => {
                out.push_back(Effect::Send(self.registered(&channel, outcome)))
            }
            Input::Unregistered {
                channel,
                done: true,
            } => {
                self.window.forget_channel(&channel);
                out.push_back(Effect::Send(ServerFrame::unregistered(channel.as_str())));
            }
            Input::Unregistered {
                channel,
                done: false,
            } => {
                out.push_back(Effect::Send(ServerFrame::not_unregistered(
                    channel.as_str(),
                    500,
                    STORE_FAILED,
                )));
            }
            Input::Read { asked, found } => to_send = self.window.handle_read(&asked, found, now),
            Input::Reread { wanted, found } => {
                to_send = self.window.handle_reread(&wanted, found, now)
            }
            Input::Opened(_) => {}
        }
        out.extend(
            to_send
                .iter()
                .map(|message| Effect::Send(self.notification(message))),
        );
        self.window.plan_read(now);
        Ok(())
    }

    fn handle_frame(&mut self, frame: ClientFrame, now: Instant) -> Result<Option<Effect>, Close> {
        Ok(match frame {
            ClientFrame::Hello(_) => return Err(Close::RepeatedHello),
            ClientFrame::Register { channel, key, .. } => {
                Some(match self.registration(&channel, key.as_deref()) {
                    Ok(request) => Effect::Mailbox(request),
                    Err(fault) => Effect::Send(ServerFrame::not_registered(&channel, 400, &fault)),
                })
            }
            ClientFrame::Unregister { channel, .. } => {
                Some(match ChannelId::parse(&channel, self.dialect) {
                    Ok(channel) => Effect::Mailbox(Request::Unregister(channel)),
                    Err(fault) => Effect::Send(ServerFrame::not_unregistered(
                        &channel,
                        400,
                        &fault.to_string(),
                    )),
                })
            }
            ClientFrame::Ack(acks) => {
                let settled = self.settle(&acks);
                (!settled.is_empty()).then_some(Effect::Mailbox(Request::Ack(settled)))
            }
            ClientFrame::Ping => {
                if self.dialect == Dialect::WebPush {
                    self.keepalive.limit_pings(now)?;
                }
                Some(Effect::Send(ServerFrame::pong()))
            }
            // Neither has a reply: an ack comes beside a nack, and this server has no broadcasts.
            ClientFrame::Nack | ClientFrame::BroadcastSubscribe { .. } => None,
            _ => return Err(FrameError::UnknownType.into()),
        })
    }

    fn registration(&self, channel: &str, key: Option<&str>) -> Result<Request, String> {
        let channel = ChannelId::parse(channel, self.dialect).map_err(|fault| fault.to_string())?;
        let key = key
            .map(str::parse::<PublicKey>)
            .transpose()
            .map_err(|fault| fault.to_string())?;
        Ok(Request::Register {
            channel,
            key: key.map(|key| key.hash()),
        })
    }

    fn registered(
        &self,
        channel: &ChannelId,
        outcome: Option<Result<Subscription, RegisterRefusal>>,
    ) -> ServerFrame {
        let refuse = |status, why: &str| ServerFrame::not_registered(channel.as_str(), status, why);
        match outcome {
            Some(Ok(subscription)) => {
                ServerFrame::registered(channel.as_str(), &self.links.endpoint_url(&subscription))
            }
            Some(Err(refusal @ RegisterRefusal::Taken)) => refuse(409, &refusal.to_string()),
            Some(Err(refusal)) => refuse(429, &refusal.to_string()),
            None => refuse(500, STORE_FAILED),
        }
    }

    /// Takes acked messages out of the window. Clients repeat acks, so unknown ones are harmless.
    fn settle(&mut self, acks: &[Ack]) -> Vec<Position> {
        let settle = |ack: &Ack| {
            let position = match ack.version.parse() {
                Ok(number) => self.window.position_of(&ack.channel, number)?,
                Err(_) => {
                    self.links
                        .open_message(&ack.version)
                        .filter(|id| id.device == self.device)?
                        .position
                }
            };
            self.window.remove(position).then_some(position)
        };
        acks.iter().filter_map(settle).collect()
    }

    fn notification(&self, message: &Message) -> ServerFrame {
        let version = match (self.dialect, message.version) {
            (Dialect::SimplePush, Some(number)) => {
                return ServerFrame::update(&message.channel, number);
            }
            (_, Some(number)) => number.to_string(),
            (_, None) => self.links.message_id(MessageRef {
                device: self.device,
                position: message.position,
            }),
        };
        ServerFrame::notification(&message.channel, &version, message.payload.as_ref())
    }
}
