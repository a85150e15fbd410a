//! The name by which operators know a device. Unlike a UAID, it is no credential.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use pushbell_protocol::DeviceId;
use uuid::Uuid;

use crate::db::{Connection, Param};
use crate::error::Error;
use crate::mailbox::columns::device_id;
use crate::store::Store;

/// The first 2 bytes of a UAID, by which its row is found, and then 6 of its SHA-256. It needs no
/// key, and so never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceHandle([u8; 8]);

impl DeviceHandle {
    /// A device's handle.
    pub fn of(device: DeviceId) -> Self {
        let (uaid, mut handle) = (Uuid::from(device).into_bytes(), [0; 8]);
        handle[..2].copy_from_slice(&uaid[..2]);
        handle[2..].copy_from_slice(&digest(&SHA256, &uaid).as_ref()[..6]);
        Self(handle)
    }

    /// Reads 16 hex digits.
    pub fn parse(text: &str) -> Option<Self> {
        let is_hex = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let number = u64::from_str_radix(text, 16).ok().filter(|_| is_hex)?;
        Some(Self(number.to_be_bytes()))
    }

    /// The UAID that starts like this handle, and goes on with `filler`.
    fn uaid_filled_with(self, filler: u8) -> Param<'static> {
        let mut uaid = [filler; 16];
        uaid[..2].copy_from_slice(&self.0[..2]);
        Param::Uuid(Uuid::from_bytes(uaid))
    }
}

impl fmt::Display for DeviceHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", u64::from_be_bytes(self.0))
    }
}

impl Store {
    /// The device with this handle, if there is one.
    pub async fn device_with_handle(
        &self,
        handle: DeviceHandle,
    ) -> Result<Option<DeviceId>, Error> {
        let sql = "SELECT id AS device FROM devices WHERE id BETWEEN $1 AND $2";
        let range = [0, u8::MAX].map(|filler| handle.uaid_filled_with(filler));
        let read = async move |db: &mut Connection| {
            db.query(sql, &range).await?.iter().map(device_id).collect()
        };
        let candidates: Vec<_> = self.database().with_connection(read).await?;
        Ok(candidates
            .into_iter()
            .find(|&id| DeviceHandle::of(id) == handle))
    }
}
