use proptest::prelude::*;
use pushbell_protocol::vapid::{Credentials, KeyHash, PublicKey, VapidError};

// RFC 8292, section 2.4.
const TOKEN: &str = "eyJ0eXAiOiJKV1QiLCJhbGciOiJFUzI1NiJ9.\
    eyJhdWQiOiJodHRwczovL3B1c2guZXhhbXBsZS5uZXQiLCJleHAiOjE0NTM1MjM3NjgsInN1YiI6Im1haWx0bzpwdXNoQGV4YW1wbGUuY29tIn0.\
    i3CYb7t4xfxCDquptFOepC9GAu_HLGkMlMuCGSK2rpiUfnK9ojFwDXb1JrErtmysazNjjvW2L9OkSSHzvoD1oA";
const KEY: &str =
    "BA1Hxzyi1RUM1b5wjxsn7nGxAszw2u61m164i3MrAIxHF6YK5h4SDYic-dRuU_RCPCfA5aq9ojSwk5Y2EmClBPs";
const EXPIRY: i64 = 1_453_523_768;

fn verify(authorization: &str, now: i64) -> Result<KeyHash, VapidError> {
    Credentials::parse(authorization, None)?
        .verify(&"https://push.example.net".parse().unwrap(), now)
}

fn example() -> String {
    format!("vapid t={TOKEN}, k={KEY}")
}

#[test]
fn the_rfc_example_verifies() {
    assert_eq!(
        verify(&example(), EXPIRY - 60),
        Ok(KEY.parse::<PublicKey>().unwrap().hash())
    );
}

#[test]
fn five_minutes_of_skew_are_allowed_at_both_ends() {
    const DAY: i64 = 24 * 60 * 60;
    assert!(verify(&example(), EXPIRY + 300).is_ok());
    assert_eq!(
        verify(&example(), EXPIRY + 301),
        Err(VapidError::Expired(301))
    );
    assert!(verify(&example(), EXPIRY - DAY - 300).is_ok());
    assert_eq!(
        verify(&example(), EXPIRY - DAY - 301),
        Err(VapidError::ExpiresTooLate(DAY + 301))
    );
}

#[test]
fn a_point_off_the_curve_is_not_a_key() {
    assert_eq!(
        KEY.replace("BA1H", "BA1I").parse::<PublicKey>().err(),
        Some(VapidError::MalformedKey)
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_edit_of_the_token_verifies(at in 0..TOKEN.len(), insert in "[!#-+.-:<>-~é]{1,3}") {
        let mut token = TOKEN.to_owned();
        token.insert_str(at, &insert);
        let header = format!("vapid t={token}, k={KEY}");
        prop_assert!(verify(&header, EXPIRY).is_err());
    }
}
