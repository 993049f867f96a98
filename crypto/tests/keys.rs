use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use suprabft_crypto::{Ed25519, HexError, PublicKey, Scheme, SecretKey, Signature, Signer};

/// The point of order two: (0, -1).
const SMALL_ORDER: &str = "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f";

#[test]
fn a_remembered_signature_holds_only_for_its_key_and_message() {
    let scheme = Arc::new(Ed25519::default());
    let signer = scheme.signer(SecretKey::from_seed([1; 32]));
    let signature = signer.sign(b"yes");
    assert!(scheme.verify(&signer.public(), b"yes", &signature));
    assert!(Ed25519::default().verify(&signer.public(), b"yes", &signature));
    assert!(!scheme.verify(&signer.public(), b"no", &signature));
    assert!(!scheme.verify(&SecretKey::from_seed([2; 32]).public(), b"yes", &signature));
}

#[test]
fn a_key_with_a_small_order_part_is_unsound() {
    let point = |key: PublicKey| VerifyingKey::from_bytes(&key.0).unwrap().to_edwards();
    let good = SecretKey::from_seed([1; 32]).public();
    let small: PublicKey = SMALL_ORDER.parse().unwrap();
    let mixed = PublicKey((point(good) + point(small)).compress().0);
    let verdicts = [good, small, mixed].map(|key| Ed25519::default().is_sound(&key));
    assert_eq!(verdicts, [true, false, false]);
}

#[test]
fn a_small_order_signature_that_lax_checks_accept_is_refused() {
    let mut identity = [0; 32];
    identity[0] = 1;
    let mut signature = [0; 64];
    signature[..32].copy_from_slice(&identity);

    let lax = VerifyingKey::from_bytes(&identity).unwrap();
    let parsed = ed25519_dalek::Signature::from_bytes(&signature);
    assert!(ed25519_dalek::Verifier::verify(&lax, b"anything", &parsed).is_ok());
    assert!(!Ed25519::default().verify(&PublicKey(identity), b"anything", &Signature(signature)));
}

#[test]
fn hex_is_read_as_people_type_it() {
    let key: PublicKey = SMALL_ORDER.parse().unwrap();
    assert_eq!(format!(" 0x{}\r\n", SMALL_ORDER.to_uppercase()).parse(), Ok(key));
    assert_eq!("abc".parse::<PublicKey>(), Err(HexError::Length { expected: 64, found: 3 }));
    assert_eq!("abz".parse::<PublicKey>(), Err(HexError::Digit(3)));
    assert_eq!(suprabft_crypto::parse_hex::<Vec<u8>>("abc"), Err(HexError::Odd(3)));
}

#[test]
fn debug_output_hides_a_secret_key() {
    let shown = format!("{:?}", SecretKey::from_seed([0xab; 32]));
    assert!(!shown.contains("abab") && !shown.contains("171"), "{shown}");
}

#[test]
fn verdicts_stay_right_while_keys_get_tables_and_lose_them() {
    let scheme = Ed25519::default();
    let keys = Vec::from_iter((0..130).map(|seed| SecretKey::from_seed([seed; 32])));
    for (key, other) in keys.iter().chain(&keys[..1]).zip(keys.iter().cycle().skip(1)) {
        for text in 0..70 {
            let signature = key.sign(&[text]);
            assert!(scheme.verify(&key.public(), &[text], &signature));
            if text > 65 {
                assert!(!scheme.verify(&key.public(), b"other", &signature));
                assert!(!scheme.verify(&other.public(), &[text], &signature));
            }
        }
    }
}
