//! The header in which a TCP proxy names its client: HAProxy's PROXY protocol, versions 1 and 2.

use std::io;
use std::net::IpAddr;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::{AsyncRead, AsyncReadExt};

/// Both versions' headers are longer than this, and differ within it.
const PREFIX: usize = 6;
const MAX_VERSION_1_HEADER: usize = 107;

/// Returns no address for the proxy's own connections, such as health checks. It reads no byte beyond the
/// header, so that connections need no buffer.
pub(super) async fn read_client(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<IpAddr>> {
    let invalid = || io::Error::from(io::ErrorKind::InvalidData);
    let mut header = Vec::new();
    read_more(stream, &mut header, PREFIX).await?;
    match &header[..] {
        b"PROXY " => {
            while !header.ends_with(b"\n") && header.len() < MAX_VERSION_1_HEADER {
                header.push(stream.read_u8().await?);
            }
        }
        b"\r\n\r\n\0\r" => {
            // The fixed part has 16 bytes, and ends with the length of the rest.
            read_more(stream, &mut header, 16 - PREFIX).await?;
            let length = u16::from_be_bytes([header[14], header[15]]);
            read_more(stream, &mut header, length.into()).await?;
        }
        _ => return Err(invalid()),
    }
    let (header, _) = ProxyHeader::parse(&header, ParseConfig::default()).map_err(|_| invalid())?;
    Ok(header.proxied_address().map(|address| address.source.ip()))
}

async fn read_more(
    stream: &mut (impl AsyncRead + Unpin),
    header: &mut Vec<u8>,
    count: usize,
) -> io::Result<()> {
    let start = header.len();
    header.resize(start + count, 0);
    stream.read_exact(&mut header[start..]).await.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn no_damaged_header_panics() {
        let version_2 = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xcb\0\x71\x07\x7f\0\0\x01\x15\xb3\x01\xbb\x04\0\x01\0";
        let mut random = fastrand::Rng::with_seed(1);
        for whole in [
            &b"PROXY TCP4 203.0.113.7 127.0.0.1 5555 443\r\n"[..],
            version_2,
        ] {
            let client = read_client(&mut &whole[..]).await.unwrap();
            assert_eq!(client, Some([203, 0, 113, 7].into()));
            for end in 0..whole.len() {
                assert!(read_client(&mut &whole[..end]).await.is_err());
            }
            for _ in 0..20_000 {
                let mut damaged = whole.to_vec();
                for _ in 0..3 {
                    let byte = [
                        random.u8(..),
                        random.u8(..32),
                        *random.choice(whole).unwrap(),
                    ];
                    damaged[random.usize(PREFIX..whole.len())] = random.choice(byte).unwrap();
                }
                let _ = read_client(&mut &damaged[..]).await;
            }
        }
    }
}
