//! Feeds arbitrary bytes to each parser that a peer can reach. No parser may panic, and any value
//! that one accepts must survive being written and parsed again.

use std::fmt::Debug;
use std::sync::LazyLock;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use bytes::BytesMut;
use pushbell_client::{Keys, Notification, VapidKey};
use pushbell_protocol::frames::ClientFrame;
use pushbell_protocol::parse::{Body, Installation, InstallationId, PushRequest, Update};
use pushbell_protocol::wakeup::Address;
use pushbell_protocol::webpush::{Payload, Topic, Urgency, parse_ttl};
use pushbell_protocol::{
    ChannelId, DeviceId, DeviceToken, Dialect, Form, JsonPayload, Keyring, Links, Position,
    PublicUrl, ShortId, apns, base64url, parse_version, ppns, vapid,
};
use serde_json::Value;

/// A target's name, which is also its folder in `seeds`, and its function.
pub type Target = (&'static str, fn(&[u8]));

/// Every fuzz target.
pub const TARGETS: [Target; 7] = [
    ("apns", apns_frames),
    ("credentials", credentials),
    ("encryption", encryption),
    ("frames", frames),
    ("headers", headers),
    ("parse", parse),
    ("ppns", ppns_lines),
];

const NOW: i64 = 1_800_000_000;

static LINKS: LazyLock<Links> = LazyLock::new(|| {
    let key = base64url::encode([1; 32]).parse().unwrap();
    Links::new(
        "https://push.example.com".parse().unwrap(),
        Keyring::new(&key, &[]),
    )
});

fn frames(input: &[u8]) {
    match ClientFrame::parse(&String::from_utf8_lossy(input)) {
        Ok(ClientFrame::Hello(hello)) => {
            hello.uaid.as_deref().and_then(DeviceId::parse);
            hello.wakeup.inspect(assert_address_reads_back);
        }
        Ok(ClientFrame::Register { channel, key, .. }) => {
            let _ = ChannelId::parse(&channel, Dialect::WebPush);
            let _ = key.unwrap_or_default().parse::<vapid::PublicKey>();
        }
        Ok(_) => {}
        // The error text has to fit a Close frame.
        Err(fault) => assert!(fault.to_string().len() <= 123),
    }
}

/// The input has four lines: a JWT's header and claims, which are signed here, and the
/// `Authorization` and `Crypto-Key` headers. In those, `JWT` and `KEY` are replaced by the token
/// and the public key.
fn credentials(input: &[u8]) {
    static SIGNER: LazyLock<EcdsaKeyPair> =
        LazyLock::new(|| EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap());
    let [header, claims, authorization, crypto_key] = lines(input);
    let signed = format!(
        "{}.{}",
        base64url::encode(header),
        base64url::encode(claims)
    );
    let signature = SIGNER
        .sign(&SystemRandom::new(), signed.as_bytes())
        .unwrap();
    let (jwt, key) = (
        format!("{signed}.{}", base64url::encode(signature)),
        SIGNER.public_key().as_ref(),
    );
    let fill = |text: String| {
        text.replacen("KEY", &base64url::encode(key), 1)
            .replacen("JWT", &jwt, 1)
    };
    let (authorization, crypto_key) = (fill(authorization), fill(crypto_key));

    let _ = vapid::Credentials::parse(&authorization, Some(&crypto_key))
        .map(|given| given.verify(LINKS.base(), NOW));
    let _ = apns::ProviderToken::parse(&authorization).map(|token| token.verify(key, NOW));
    let _ = String::from_utf8_lossy(input).parse::<VapidKey>();
}

/// Web Push's headers, forms, URLs and tokens.
fn headers(input: &[u8]) {
    let [first, encryption, crypto_key] = lines(input);
    let _ = (
        parse_ttl(Some(&first)),
        first.parse::<Topic>(),
        first.parse::<Urgency>(),
        parse_version(&first),
    );
    let token = Links::token(&first);
    let _ = (
        LINKS.open_endpoint(token),
        LINKS.open_message(token),
        LINKS.open_group(token),
        DeviceToken::from_hex(token),
    );
    if let Ok(url) = first.parse::<PublicUrl>() {
        assert_eq!(
            url.to_string().parse::<PublicUrl>().unwrap().origin(),
            url.origin()
        );
    }
    if let Ok(payload) = Payload::parse(
        "body".into(),
        Some(&first),
        Some(&encryption),
        Some(&crypto_key),
    ) {
        payload.salt_and_dh();
    }
    Form::parse(input)
        .and_then(|form| Address::from_form(&form).ok())
        .inspect(assert_address_reads_back);
}

fn apns_frames(input: &[u8]) {
    assert_splitting_changes_nothing(input, |buffer| apns::Notification::decode(buffer, 2048));
    apns::Rejection::of_unfinished(input);
}

fn ppns_lines(input: &[u8]) {
    assert_splitting_changes_nothing(input, ppns::ClientLine::decode);
    if let Some(data) = JsonPayload::parse(input) {
        let line = ppns::push_line(&data, ShortId::random(), Position(NOW));
        assert_eq!(
            (line.len(), line.iter().position(|&byte| byte == b'\n')),
            (ppns::line_length(&data), Some(line.len() - 1))
        );
        if let Ok(sent) = serde_json::from_slice::<Value>(input) {
            assert_eq!(
                serde_json::from_slice::<Value>(&line).unwrap()["data"],
                sent
            );
        }
    }
}

/// The input has two lines: an update to an installation, and a push whose query may match it.
fn parse(input: &[u8]) {
    let [update, push] = lines(input).map(|line| Body::parse(line.as_bytes()));
    let now = NOW * 1000;
    let blank = Installation::new(
        ShortId::random(),
        InstallationId::parse("lamp").unwrap(),
        DeviceToken([0; 32]),
        now,
    );
    let updated = update.and_then(|body| blank.updated(&Update::parse(&body)?, now));
    let json = updated.map_or("{}".to_owned(), |installation| installation.fields_json());
    let installation = blank.with_fields(&json, now).unwrap();

    let Ok(push) = push.and_then(|body| PushRequest::parse_at(&body, now)) else {
        return;
    };
    let push =
        PushRequest::parse_at(&Body::parse(push.as_json().as_bytes()).unwrap(), now).unwrap();
    let _ = (
        push.query().matches(&installation),
        push.query().scope(),
        push.query().is_look_up(),
    );
    let rounds = std::iter::successors(push.first_round().or(Some(now)), |&round| {
        push.round_after(round)
    });
    assert!(
        rounds
            .filter_map(|round| push.ttl_for(&installation, round, now))
            .count()
            <= 1
    );
}

/// Decrypts the input as a body in both encodings, and then uses it to corrupt a valid body.
fn encryption(input: &[u8]) {
    static KEYS: LazyLock<Keys> = LazyLock::new(Keys::generate);
    let subscription = KEYS.subscription(String::new());
    let key = serde_json::to_value(&subscription).unwrap()["keys"]["p256dh"].take();
    let decrypt = |body: Vec<u8>, encoding| {
        let headers = [
            format!("salt={}", base64url::encode([0; 16])),
            format!("dh={}", key.as_str().unwrap()),
        ];
        let [salt, dh] = headers
            .each_ref()
            .map(|header| (encoding == "aesgcm").then_some(&**header));
        let payload = Payload::parse(body.into(), Some(encoding), salt, dh).unwrap();
        KEYS.decrypt(&Notification::new(
            String::new(),
            String::new(),
            Some(payload),
        ))
    };
    assert!(
        decrypt(input.to_vec(), "aes128gcm").is_err() && decrypt(input.to_vec(), "aesgcm").is_err()
    );
    if let Ok(mut body) = subscription.encrypt(input) {
        assert_eq!(decrypt(body.clone(), "aes128gcm").unwrap(), input);
        body.iter_mut()
            .skip(16)
            .zip(input)
            .for_each(|(byte, damage)| *byte ^= damage);
        assert!(
            decrypt(body, "aes128gcm")
                .ok()
                .is_none_or(|text| text == input)
        );
    }
}

fn lines<const N: usize>(input: &[u8]) -> [String; N] {
    let mut lines = input.splitn(N, |&byte| byte == b'\n');
    std::array::from_fn(|_| String::from_utf8_lossy(lines.next().unwrap_or_default()).into_owned())
}

fn assert_address_reads_back(address: &Address) {
    let form = Form::parse(address.to_string().as_bytes()).unwrap();
    assert_eq!(Address::from_form(&form).as_ref().ok(), Some(address));
}

fn assert_splitting_changes_nothing<T: Debug + PartialEq, E: Debug + PartialEq>(
    input: &[u8],
    decode: impl Fn(&mut BytesMut) -> Result<Option<T>, E>,
) {
    let in_pieces_of = |size: usize| {
        let (mut buffer, mut decoded) = (BytesMut::new(), Vec::new());
        for piece in input.chunks(size) {
            buffer.extend_from_slice(piece);
            while !decoded.last().is_some_and(Result::is_err)
                && let Some(next) = decode(&mut buffer).transpose()
            {
                decoded.push(next);
            }
        }
        decoded
    };
    assert_eq!(in_pieces_of(7), in_pieces_of(usize::MAX));
}

#[test]
fn every_seed_and_every_past_finding_passes() {
    for (name, target) in TARGETS {
        let folder =
            std::fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let replayed = folder.map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap()));
        assert!(replayed.count() > 0, "{name}");
    }
}
