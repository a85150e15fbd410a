//! The rate limit per channel. It is checked before the write queue, so that a flood to one channel
//! cannot fill the queue.

use std::num::NonZeroU32;

use governor::{DefaultKeyedRateLimiter, Quota};
use pushbell_protocol::Recipient;

use crate::mailbox::PushRefusal;
use crate::options::Limits;

/// Holds only channels that have had a push lately.
pub(crate) struct ChannelRateLimiter(Option<DefaultKeyedRateLimiter<Recipient>>);

impl ChannelRateLimiter {
    pub(crate) fn new(limits: Limits) -> Self {
        let quota = NonZeroU32::new(limits.channel_rate).zip(NonZeroU32::new(limits.channel_burst));
        Self(quota.map(|(rate, burst)| {
            DefaultKeyedRateLimiter::keyed(Quota::per_second(rate).allow_burst(burst))
        }))
    }

    pub(crate) fn admit(&self, to: Recipient) -> Result<(), PushRefusal> {
        let is_too_fast = self
            .0
            .as_ref()
            .is_some_and(|rates| rates.check_key(&to).is_err());
        if is_too_fast {
            Err(PushRefusal::TooFast)
        } else {
            Ok(())
        }
    }

    pub(crate) fn forget_idle(&self) {
        if let Some(rates) = &self.0 {
            rates.retain_recent();
            rates.shrink_to_fit();
        }
    }
}
