use pushbell_protocol::frames::{CLOSE_NO_ACCESS, CLOSE_SUPERSEDED, CLOSE_TOKEN_FULL, FrameError};
use pushbell_protocol::refusal_reason;
use pushbell_store::{CreationRefusal, Notice};

/// Why the server ends a session. The message is the Close frame's reason, so it has to stay within
/// 123 bytes (RFC 6455, section 5.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Close {
    #[error(transparent)]
    BadFrame(#[from] FrameError),
    #[error("send hello first")]
    HelloExpected,
    #[error("send hello only once")]
    RepeatedHello,
    #[error("no hello arrived in time")]
    HelloTimeout,
    #[error("wait at least 45 seconds between pings")]
    PingTooSoon,
    #[error("no answer to a Ping frame")]
    PongTimeout,
    #[error("send JSON in text frames, not binary ones")]
    Binary,
    #[error("a text frame must be UTF-8")]
    NotUtf8,
    #[error("a frame may have at most {0} bytes")]
    TooLarge(usize),
    #[error("the WebSocket framing is broken")]
    Framing,
    #[error("the database is unavailable; keep your UAID and reconnect later")]
    StoreUnavailable,
    #[error("the server is stopping; reconnect later")]
    Stopping,
    #[error("a newer connection has taken over this UAID")]
    Superseded,
    #[error("go to sleep; you will be woken")]
    Asleep,
    #[error("the server no longer has this device")]
    Removed,
    #[error(transparent)]
    Refused(CreationRefusal),
}

impl Close {
    /// The close reason for a notice that ends the session.
    pub(crate) fn for_notice(notice: &Notice) -> Self {
        match notice {
            Notice::Superseded => Self::Superseded,
            Notice::Removed => Self::Removed,
            _ => Self::Stopping,
        }
    }

    /// The `reason` label for the refusal metrics, or `None` if this close is not a refusal.
    pub(crate) fn refusal(self) -> Option<&'static str> {
        match self {
            Self::Stopping
            | Self::Superseded
            | Self::Asleep
            | Self::Removed
            | Self::PongTimeout => None,
            Self::Refused(refusal) => Some(refusal_reason(refusal.status(), Some(refusal.errno()))),
            Self::StoreUnavailable => Some("unavailable"),
            Self::TooLarge(_) => Some("too_large"),
            Self::PingTooSoon => Some("too_fast"),
            Self::HelloExpected | Self::RepeatedHello | Self::HelloTimeout => Some("hello"),
            Self::BadFrame(_) | Self::Binary | Self::NotUtf8 | Self::Framing => Some("bad_frame"),
        }
    }

    pub(crate) fn code(self) -> u16 {
        match self {
            Self::Stopping => 1001,
            Self::Framing => 1002,
            Self::Binary => 1003,
            Self::NotUtf8 => 1007,
            Self::BadFrame(_)
            | Self::HelloExpected
            | Self::RepeatedHello
            | Self::HelloTimeout
            | Self::PingTooSoon
            | Self::PongTimeout => 1008,
            Self::TooLarge(_) => 1009,
            Self::StoreUnavailable => 1011,
            Self::Refused(CreationRefusal::TokenFull) => CLOSE_TOKEN_FULL,
            Self::Refused(_) => CLOSE_NO_ACCESS,
            Self::Removed => 4410,
            Self::Asleep => 4774,
            Self::Superseded => CLOSE_SUPERSEDED,
        }
    }
}
