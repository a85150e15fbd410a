use proptest::prelude::*;
use pushbell_protocol::webpush::Payload;

fn aesgcm(encryption: &str, crypto_key: Option<&str>) -> Option<Payload> {
    Payload::parse("x".into(), Some("aesgcm"), Some(encryption), crypto_key).ok()
}

#[test]
fn a_quoted_separator_stays_inside_its_value() {
    let payload = aesgcm(r#"keyid="a;salt=b,c";salt=AAAA"#, Some("dh=BBBB")).unwrap();
    assert_eq!(
        payload.encryption.as_deref(),
        Some(r#"keyid="a;salt=b,c";salt=AAAA"#)
    );
    assert_eq!(payload.salt_and_dh().unwrap().0, [0, 0, 0]);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_salt_survives_whatever_follows_it(rest in "[a-z=;,\" é]{0,30}") {
        let payload = aesgcm(&format!("salt=\"AAAA\";{rest}"), Some("dh=BBBB")).unwrap();
        prop_assert_eq!(payload.salt_and_dh().unwrap().0, [0, 0, 0]);
    }
}
