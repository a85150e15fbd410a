use reqwest::Method;

use super::{Device, Endpoint, PUBLIC_URL, Reply, Server};

/// A stranger who sends to a group of their own channels, and reads nothing.
pub(crate) struct Flood {
    device: Device,
    channels: Vec<String>,
    group: Endpoint,
}

impl Flood {
    pub(crate) async fn prepare(
        for_devices: &Server,
        for_senders: &Server,
        channels: usize,
    ) -> Self {
        let groups = Endpoint::new("", &for_senders.url("/groups"));
        let created = groups.request(Method::POST).send().await.is(200).json();
        let url = created["pushEndpoint"].as_str().unwrap();
        let mut flood = Self {
            device: for_devices.phone().await,
            channels: Vec::new(),
            group: groups.at(&url.replace(PUBLIC_URL, &for_senders.url(""))),
        };
        for _ in 0..channels {
            let endpoint = flood.device.subscribe().await;
            let join = flood.group.put(&format!("op=ADD&url={}", endpoint.url));
            join.send().await.is(200);
            flood.channels.push(endpoint.channel);
        }
        flood.device.go_offline().await;
        flood
    }

    /// Sends 5 kB to each channel.
    pub(crate) async fn send(&self) -> Reply {
        let form = format!("ttl=3600&body={}", "x".repeat(5_000));
        self.group.put(&form).send().await
    }

    /// Sends until a request is refused, and returns that answer.
    pub(crate) async fn run(&self) -> Reply {
        for _ in 0..1_000 {
            let reply = self.send().await;
            if reply.status != 200 {
                return reply;
            }
        }
        panic!("the flood was never refused");
    }

    /// Unregisters the channels, which deletes their messages.
    pub(crate) async fn end(mut self) {
        self.device.reconnect().await;
        for channel in self.channels {
            let mut frame = self.device.unregister(&channel).await;
            while frame["messageType"] != "unregister" {
                frame = self.device.receive().await;
            }
            assert_eq!(frame["status"], 200);
        }
    }
}
