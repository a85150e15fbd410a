use proptest::prelude::*;
use pushbell_protocol::vapid::KeyHash;
use pushbell_protocol::{
    ChannelId, DeviceId, Keyring, Links, MessageRef, Position, PublicUrl, SecretKey, Subscription,
    base64url,
};

const CHANNEL: &str = "d9b74644-4f97-46aa-b8fa-9393985cd6cd";

fn key(byte: u8) -> SecretKey {
    base64url::encode([byte; 32]).parse().unwrap()
}

fn links(current: u8, older: &[u8]) -> Links {
    let older: Vec<_> = older.iter().copied().map(key).collect();
    Links::new(
        "https://push.example.com".parse().unwrap(),
        Keyring::new(&key(current), &older),
    )
}

fn device() -> DeviceId {
    DeviceId::parse("fd52438f1c4941e0a2e498e49833cc9c").unwrap()
}

fn subscription(key: Option<KeyHash>) -> Subscription {
    Subscription::new(device(), ChannelId::opaque(CHANNEL).unwrap(), 42, key)
}

fn token(url: &str) -> &str {
    url.rsplit('/').next().unwrap()
}

/// Senders keep URLs for years, so these values must never change.
#[test]
fn issued_urls_keep_their_meaning() {
    let links = links(1, &[]);
    let (open, restricted) = (subscription(None), subscription(Some(KeyHash([7; 32]))));
    let message = MessageRef {
        device: device(),
        position: Position(1_800_000_000_000),
    };
    assert_eq!(links.keyring().sealing_id(), -6_719_445_802_297_221_195);
    assert_eq!(
        links.open_group("A_1SQ48cSUHgwRR4pvppCzl597AMRzmOhyICQ2M1_1Wfv0dhMrFjszY"),
        Some(uuid::Uuid::from(device()).into())
    );
    assert_eq!(key(1).fingerprint(), "0LL4aEcOOjEH");
    assert_eq!(links.open_endpoint("AQAAAAAAAAAqJUQCJepp0cojeC7kbnlgu2Yg6DjOB9BtdFBQ3o8hIiBgIbRy6jKo5M1WJDmYNFjHYFJ3tT-o4_2bcUps3oHFbVZN51ol"), Some(open));
    assert_eq!(links.open_endpoint("AQAAAAAAAAAqS6qG05OqJzEDBYJbBrdWMHRoGQMc41QahVyzFId4ukPELA-isYZLAY9o063voqnWFxV2hW2vcMJNEFCdBfHLuVfI-tCzgD0Vl_jbh6J9SnvwBCxIEnaRiNVLijfAk5IhRHfeGq4"), Some(restricted));
    assert_eq!(
        links.open_message("AgAAAaMYXFAAZofAh6fZvnfdDsTv5DoJ9vn6QMGlTptqffCLvjcrWAo"),
        Some(message)
    );
}

#[test]
fn a_token_reveals_neither_device_nor_channel() {
    let url = links(1, &[]).endpoint_url(&subscription(None));
    let bytes = base64url::decode(token(&url)).unwrap();
    for secret in [&CHANNEL.as_bytes()[..4], &[0xfd, 0x52, 0x43, 0x8f]] {
        assert!(!bytes.windows(4).any(|window| window == secret));
    }
}

#[test]
fn a_token_with_any_bit_flipped_or_any_end_cut_is_refused() {
    let links = links(1, &[]);
    let bytes = base64url::decode(token(&links.endpoint_url(&subscription(None)))).unwrap();
    for bit in 0..bytes.len() * 8 {
        let mut forged = bytes.clone();
        forged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(links.open_endpoint(&base64url::encode(forged)), None);
        assert_eq!(
            links.open_endpoint(&base64url::encode(&bytes[..bit / 8])),
            None
        );
    }
}

#[test]
fn rotating_the_key_keeps_old_endpoints() {
    let url = links(1, &[]).endpoint_url(&subscription(None));
    assert_eq!(
        links(2, &[1]).open_endpoint(token(&url)),
        Some(subscription(None))
    );
    assert_eq!(links(2, &[]).open_endpoint(token(&url)), None);
}

#[test]
fn a_token_serves_one_purpose() {
    let links = links(1, &[]);
    let message = links.message_id(MessageRef {
        device: device(),
        position: Position(1),
    });
    assert_eq!(links.open_endpoint(&message), None);
    assert_eq!(
        links.open_message(token(&links.endpoint_url(&subscription(None)))),
        None
    );
}

#[test]
fn a_public_url_is_a_plain_http_url() {
    let parse = |text: &str| text.parse::<PublicUrl>().ok().map(|url| url.to_string());
    assert_eq!(
        parse("HTTPS://Push.Example.com:443/").unwrap(),
        "https://push.example.com"
    );
    assert_eq!(
        parse("http://[::1]:8080/sub/").unwrap(),
        "http://[::1]:8080/sub"
    );
    for bad in [
        "push.example.com",
        "localhost:8080",
        "wss://a.example",
        "https://u@a.example",
        "https://a.example/?q",
    ] {
        assert_eq!(parse(bad), None, "{bad}");
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_subscription_comes_back_from_a_url_of_under_1000_bytes(channel in "\\PC{1,100}", generation: i64, key: Option<[u8; 32]>) {
        let links = links(1, &[]);
        let subscription = Subscription::new(device(), ChannelId::opaque(&channel).unwrap(), generation, key.map(KeyHash));
        let url = links.endpoint_url(&subscription);
        prop_assert!(url.len() < 1000);
        prop_assert_eq!(links.open_endpoint(token(&url)), Some(subscription));
    }
}
