//! Message encryption: `aes128gcm` (RFC 8291 and RFC 8188), and reading its draft, `aesgcm`.

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::agreement::{self, ECDH_P256, PrivateKey, UnparsedPublicKey};
use aws_lc_rs::hkdf;

const POINT_LENGTH: usize = 65;
const TAG_LENGTH: usize = 16;
const RECORD_SIZE: u32 = 4096;
/// The padding delimiter after the last record's plaintext (RFC 8188, section 2).
const LAST_RECORD_DELIMITER: u8 = 2;

pub(crate) fn generate_key() -> PrivateKey {
    PrivateKey::generate(&ECDH_P256).expect("the system has a random source")
}

pub(crate) fn public_point(key: &PrivateKey) -> Vec<u8> {
    key.compute_public_key()
        .expect("a P-256 key has a public point")
        .as_ref()
        .to_vec()
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a random source");
    bytes
}

/// Encrypts as one record. `sender` and `salt` must be new for each message. `None` means that
/// `receiver` is not a P-256 point.
pub(crate) fn encrypt(
    text: &[u8],
    receiver: &[u8],
    auth: &[u8],
    sender: &PrivateKey,
    salt: [u8; 16],
) -> Option<Vec<u8>> {
    let sender_point = public_point(sender);
    let cipher = ContentCipher::aes128gcm(
        &agree(sender, receiver)?,
        auth,
        receiver,
        &sender_point,
        &salt,
    )?;
    let mut record = [text, &[LAST_RECORD_DELIMITER]].concat();
    cipher
        .key
        .seal_in_place_append_tag(cipher.nonce(), Aad::empty(), &mut record)
        .ok()?;
    // RFC 8291, section 4: the record size has to exceed the record.
    let size = RECORD_SIZE.max(u32::try_from(record.len() + 1).ok()?);
    Some(
        [
            &salt[..],
            &size.to_be_bytes(),
            &[POINT_LENGTH as u8],
            &sender_point,
            &record,
        ]
        .concat(),
    )
}

/// Web Push allows one record only (RFC 8291, section 4).
pub(crate) fn decrypt(body: &[u8], receiver: &PrivateKey, auth: &[u8]) -> Option<Vec<u8>> {
    let (salt, rest) = body.split_first_chunk::<16>()?;
    let (_record_size, rest) = rest.split_first_chunk::<4>()?;
    let (sender, record) = rest
        .strip_prefix(&[POINT_LENGTH as u8])?
        .split_at_checked(POINT_LENGTH)?;
    let cipher = ContentCipher::aes128gcm(
        &agree(receiver, sender)?,
        auth,
        &public_point(receiver),
        sender,
        salt,
    )?;
    let mut text = cipher.open(record)?;
    let end = text
        .iter()
        .rposition(|&byte| byte != 0)
        .filter(|&end| text[end] == LAST_RECORD_DELIMITER)?;
    text.truncate(end);
    Some(text)
}

/// draft-ietf-webpush-encryption-04, whose salt and sender key travel in headers.
pub(crate) fn decrypt_draft(
    record: &[u8],
    salt: &[u8],
    sender: &[u8],
    receiver: &PrivateKey,
    auth: &[u8],
) -> Option<Vec<u8>> {
    let material = derive::<32>(
        auth,
        &agree(receiver, sender)?,
        &[b"Content-Encoding: auth\0"],
    )?;
    let length = (POINT_LENGTH as u16).to_be_bytes();
    let context = [
        b"P-256\0",
        &length[..],
        &public_point(receiver),
        &length,
        sender,
    ]
    .concat();
    let padded = ContentCipher::new(&material, salt, b"aesgcm", &context)?.open(record)?;
    let (padding, rest) = padded.split_first_chunk()?;
    rest.get(u16::from_be_bytes(*padding).into()..)
        .map(<[u8]>::to_vec)
}

struct ContentCipher {
    key: LessSafeKey,
    nonce: [u8; 12],
}

impl ContentCipher {
    /// RFC 8291, section 3.4.
    fn aes128gcm(
        secret: &[u8],
        auth: &[u8],
        receiver: &[u8],
        sender: &[u8],
        salt: &[u8],
    ) -> Option<Self> {
        let material = derive::<32>(auth, secret, &[b"WebPush: info\0", receiver, sender])?;
        Self::new(&material, salt, b"aes128gcm", &[])
    }

    fn new(material: &[u8], salt: &[u8], encoding: &[u8], context: &[u8]) -> Option<Self> {
        let key = derive::<16>(
            salt,
            material,
            &[b"Content-Encoding: ", encoding, b"\0", context],
        )?;
        Some(Self {
            key: LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &key).ok()?),
            nonce: derive(salt, material, &[b"Content-Encoding: nonce\0", context])?,
        })
    }

    fn nonce(&self) -> Nonce {
        Nonce::assume_unique_for_key(self.nonce)
    }

    fn open(&self, record: &[u8]) -> Option<Vec<u8>> {
        let mut text = record.to_vec();
        self.key
            .open_in_place(self.nonce(), Aad::empty(), &mut text)
            .ok()?;
        text.truncate(record.len() - TAG_LENGTH);
        Some(text)
    }
}

fn agree(ours: &PrivateKey, theirs: &[u8]) -> Option<Vec<u8>> {
    let theirs = UnparsedPublicKey::new(&ECDH_P256, theirs);
    agreement::agree(ours, theirs, (), |secret| Ok(secret.to_vec())).ok()
}

/// HKDF-SHA-256. Shorter outputs are prefixes of longer ones, so one 32-byte block covers all three
/// lengths in use: 12, 16 and 32.
fn derive<const N: usize>(salt: &[u8], secret: &[u8], info: &[&[u8]]) -> Option<[u8; N]> {
    let mut block = [0; 32];
    let key = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(secret);
    key.expand(info, hkdf::HKDF_SHA256)
        .ok()?
        .fill(&mut block)
        .ok()?;
    block.first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    // RFC 8291, section 5.
    const TEXT: &[u8] = b"When I grow up, I want to be a watermelon";
    const RECEIVER: &str = "q1dXpw3UpT5VOmu_cf_v6ih07Aems3njxI-JWgLcM94";
    const SENDER: &str = "yfWPiYE-n46HLnH0KqZOF1fJJU3MYrct3AELtAQ-oRw";
    const AUTH: &str = "BTBZMqHH6r4Tts7J_aSIgg";
    const SALT: &str = "DGv6ra1nlYgDCS1FRnbzlw";
    const BODY: &str = "DGv6ra1nlYgDCS1FRnbzlwAAEABBBP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27ml\
                        mlMoZIIgDll6e3vCYLocInmYWAmS6TlzAC8wEqKK6PBru3jl7A_yl95bQpu6cVPT\
                        pK4Mqgkf1CXztLVBSt2Ks3oZwbuwXPXLWyouBWLVWGNWQexSgSxsj_Qulcy4a-fN";

    fn bytes(text: &str) -> Vec<u8> {
        pushbell_protocol::base64url::decode(text).unwrap()
    }

    fn key(text: &str) -> PrivateKey {
        PrivateKey::from_private_key(&ECDH_P256, &bytes(text)).unwrap()
    }

    fn encrypt_for_receiver(text: &[u8]) -> Vec<u8> {
        let salt = bytes(SALT).try_into().unwrap();
        encrypt(
            text,
            &public_point(&key(RECEIVER)),
            &bytes(AUTH),
            &key(SENDER),
            salt,
        )
        .unwrap()
    }

    #[test]
    fn encrypts_the_rfc_example_byte_for_byte() {
        assert_eq!(encrypt_for_receiver(TEXT), bytes(BODY));
    }

    #[test]
    fn decrypts_the_rfc_example() {
        assert_eq!(
            decrypt(&bytes(BODY), &key(RECEIVER), &bytes(AUTH)).unwrap(),
            TEXT
        );
    }

    #[test]
    fn decrypts_the_example_of_the_draft() {
        let text = decrypt_draft(
            &bytes("6nqAQUME8hNqw5J3kl8cpVVJylXKYqZOeseZG8UueKpA"),
            &bytes("lngarbyKfMoi9Z75xYXmkg"),
            &bytes(
                "BNoRDbb84JGm8g5Z5CFxurSqsXWJ11ItfXEWYVLE85Y7CYkDjXsIEc4aqxYaQ1G8BqkXCJ6DPpDrWtdWj_mugHU",
            ),
            &key("9FWl15_QUQAWDaD3k3l50ZBZQJ4au27F1V4F0uLSD_M"),
            &bytes("R29vIGdvbyBnJyBqb29iIQ"),
        );
        assert_eq!(text.unwrap(), b"I am the walrus");
    }

    #[test]
    fn no_truncated_body_decrypts() {
        let body = bytes(BODY);
        for length in 0..body.len() {
            assert_eq!(decrypt(&body[..length], &key(RECEIVER), &bytes(AUTH)), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(8291), ..Default::default() })]

        #[test]
        fn any_bytes_survive_even_those_that_look_like_padding(text in vec(0..3u8, 0..5000)) {
            let body = encrypt_for_receiver(&text);
            prop_assert_eq!(decrypt(&body, &key(RECEIVER), &bytes(AUTH)), Some(text));
        }
    }
}
