use std::ops::{Deref, DerefMut};

use url::Url;

use super::{Backend, Device, Endpoint, Link, Server};

/// Where a proxy in front of the endpoint nodes would be.
pub(crate) const PUBLIC_URL: &str = "http://push.test";

/// One server of a cluster, with its own link to the database.
pub(crate) struct Node {
    server: Server,
    pub(crate) link: Link,
}

impl Node {
    pub(crate) async fn start(database: Url, role: &str, flags: &[&str]) -> Self {
        Self::under(&[], database, role, flags).await
    }

    /// `launcher` is as for [`Server::under`].
    pub(crate) async fn under(
        launcher: &[String],
        database: Url,
        role: &str,
        flags: &[&str],
    ) -> Self {
        let link = Link::to(database).await;
        let own = [
            "--database",
            link.url.as_str(),
            "--role",
            role,
            "--public-url",
            PUBLIC_URL,
        ];
        Self {
            server: Server::under(launcher, Backend::Sqlite, &[&own, flags].concat()).await,
            link,
        }
    }

    /// An endpoint as this node serves it.
    pub(crate) fn serving(&self, endpoint: &Endpoint) -> Endpoint {
        endpoint.at(&endpoint.url.replace(PUBLIC_URL, &self.url("")))
    }

    /// Another socket of a device, to this node.
    pub(crate) async fn welcome(&self, device: &Device, path: &str) -> Device {
        let mut moved = Device::connect(&self.socket_url(path)).await;
        moved.hello(super::json!({ "uaid": device.uaid })).await;
        assert_eq!(moved.uaid, device.uaid, "the UAID has changed");
        moved
    }
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}
