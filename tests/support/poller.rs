use reqwest::Method;

use super::{Endpoint, Push, Server, Value};

/// A device of the REST API.
pub(crate) struct Poller {
    pub(crate) uaid: String,
    base: String,
}

impl Poller {
    pub(crate) fn new(server: &Server) -> Self {
        Self::at(server, "/v1")
    }

    pub(crate) fn at(server: &Server, prefix: &str) -> Self {
        Self {
            uaid: String::new(),
            base: server.url(prefix),
        }
    }

    /// A request with the device's UAID, if it has one.
    pub(crate) fn request(&self, method: Method, path: &str) -> Push {
        let request = Endpoint::new("", &format!("{}{path}", self.base)).request(method);
        if self.uaid.is_empty() {
            request
        } else {
            request.header("x-useragent-id", &self.uaid)
        }
    }

    pub(crate) fn get(&self, path: &str) -> Push {
        self.request(Method::GET, path)
    }

    pub(crate) async fn register(&mut self, channel: &str) -> Endpoint {
        let reply = self
            .get(&format!("/register/{channel}"))
            .send()
            .await
            .is(200)
            .json();
        let text = |field: &str| reply[field].as_str().unwrap().to_owned();
        self.uaid = text("uaid");
        Endpoint::new(&text("channelID"), &text("pushEndpoint"))
    }

    pub(crate) async fn poll(&self) -> Value {
        self.get("/update/").send().await.is(200).json()
    }

    pub(crate) fn poll_since(&self, date: &str) -> Push {
        self.get("/update/").header("if-modified-since", date)
    }

    /// Polls as a device would, until the server has nothing more to repeat. Returns its last date.
    pub(crate) async fn settle(&self) -> String {
        let mut date = "Sat, 29 Oct 1994 19:43:31 GMT".to_owned();
        super::eventually("the answer is 304", async || {
            let reply = self.poll_since(&date).send().await;
            let is_settled = reply.status == 304;
            if !is_settled {
                date = reply.is(200).header("last-modified").to_owned();
            }
            is_settled
        })
        .await;
        date
    }
}
