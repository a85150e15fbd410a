/// Why the client could not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument cannot be used. Trying again will not help.
    #[error("{0}")]
    Invalid(String),
    /// The server's certificate failed verification.
    #[error("the server's certificate is not trusted: {0}")]
    Untrusted(String),
    /// The server could not be reached, or went away.
    #[error("{0}")]
    Network(String),
    /// The server said something that the protocol does not allow.
    #[error("unexpected answer: {0}")]
    Protocol(String),
    /// The server closed the WebSocket.
    #[error("the server closed the connection: {reason} ({code})")]
    #[non_exhaustive]
    Closed {
        /// The Close frame's code.
        code: u16,
        /// The Close frame's reason.
        reason: String,
    },
    /// The server refused a request.
    #[error("the server answered {status}: {message}")]
    #[non_exhaustive]
    Refused {
        /// The HTTP status, or the frame's `status`.
        status: u16,
        /// The server's explanation.
        message: String,
    },
    /// A payload was not encrypted for these keys, or was damaged.
    #[error("the message cannot be decrypted with this subscription's keys")]
    Undecryptable,
}

impl Error {
    /// Whether the same HTTP request may succeed later.
    pub fn is_temporary(&self) -> bool {
        matches!(
            self,
            Self::Network(_)
                | Self::Refused {
                    status: 408 | 429 | 500..,
                    ..
                }
        )
    }

    /// Reports the innermost cause, because the libraries' outer errors say little.
    pub(crate) fn network(mut error: &(dyn std::error::Error + 'static)) -> Self {
        loop {
            if let Some(rustls::Error::InvalidCertificate(fault)) = error.downcast_ref() {
                return Self::Untrusted(fault.to_string());
            }
            if let Some(rustls::Error::InvalidMessage(_)) = error.downcast_ref() {
                return Self::Invalid("that port does not speak TLS; use ws:// or http://".into());
            }
            // `io::Error::source` would skip the error that it wraps.
            let wrapped = error
                .downcast_ref::<std::io::Error>()
                .and_then(|io| io.get_ref());
            match wrapped.map(|inner| inner as _).or_else(|| error.source()) {
                Some(cause) => error = cause,
                None => return Self::Network(error.to_string()),
            }
        }
    }
}
