//! Strict Ed25519 for a key that signs often, from a table of its multiples.
//!
//! A check works out `s·B − k·A`, and most of that is doubling. With the multiples of both points at
//! hand it takes only additions. The sum is the same point, so the verdict is that of
//! `ed25519_dalek`'s `verify_strict`. Nothing here is secret, so nothing need take constant time.

use std::sync::LazyLock;

use curve25519_dalek::{
    EdwardsPoint, Scalar, constants::ED25519_BASEPOINT_POINT, traits::Identity,
};
use ed25519_dalek::{Digest, Sha512, VerifyingKey};

use crate::Signature;

/// The bits in a digit of a scalar. These make tables of 655 and 220 kB.
const BASE_DIGIT_BITS: usize = 8;
const KEY_DIGIT_BITS: usize = 6;
/// A reduced scalar has 253 bits, and its signed digits may carry into one more.
const SCALAR_BITS: usize = 254;
/// So many additions take about as long as a read from memory.
const TERMS_AHEAD: usize = 3;

static BASE: LazyLock<Multiples> =
    LazyLock::new(|| Multiples::of(ED25519_BASEPOINT_POINT, BASE_DIGIT_BITS));

pub struct TabledKey {
    key: VerifyingKey,
    is_weak: bool,
    /// Of `−A`.
    multiples: Multiples,
}

impl TabledKey {
    pub fn new(key: VerifyingKey) -> Self {
        let multiples = Multiples::of(-key.to_edwards(), KEY_DIGIT_BITS);
        Self { key, is_weak: key.is_weak(), multiples }
    }

    pub fn verify(&self, message: &[u8], signature: &Signature) -> bool {
        let parsed = ed25519_dalek::Signature::from_bytes(&signature.0);
        let Some(s) = Scalar::from_canonical_bytes(*parsed.s_bytes()).into_option() else {
            return false;
        };
        let challenge = Sha512::new()
            .chain_update(parsed.r_bytes())
            .chain_update(self.key.as_bytes())
            .chain_update(message);
        let k = Scalar::from_bytes_mod_order_wide(&challenge.finalize().into());
        let mut terms = Vec::with_capacity(BASE.places.len() + self.multiples.places.len());
        BASE.add_terms(&s, &mut terms);
        self.multiples.add_terms(&k, &mut terms);
        let r = sum(&terms);
        !self.is_weak && !r.is_small_order() && r.compress().as_bytes() == parsed.r_bytes()
    }
}

/// For each place in a scalar, the point times each positive digit in that place.
struct Multiples {
    digit_bits: usize,
    places: Vec<Vec<EdwardsPoint>>,
}

impl Multiples {
    fn of(point: EdwardsPoint, digit_bits: usize) -> Self {
        let largest_digit = 1 << (digit_bits - 1);
        let mut places = Vec::new();
        let mut unit = point;
        for _ in 0..SCALAR_BITS.div_ceil(digit_bits) {
            let mut multiples = Vec::with_capacity(largest_digit);
            let mut multiple = EdwardsPoint::identity();
            for _ in 0..largest_digit {
                multiple += unit;
                multiples.push(multiple);
            }
            places.push(multiples);
            unit = multiple + multiple;
        }
        Self { digit_bits, places }
    }

    /// They add up to the point times `scalar`.
    fn add_terms<'a>(&'a self, scalar: &Scalar, terms: &mut Vec<Term<'a>>) {
        for (multiples, digit) in self.places.iter().zip(self.digits(scalar)) {
            if digit != 0 {
                let point = &multiples[digit.unsigned_abs() as usize - 1];
                terms.push(Term { point, is_negative: digit < 0 });
            }
        }
    }

    /// The lowest first. Each is at most half the radix, and may be negative.
    fn digits(&self, scalar: &Scalar) -> impl Iterator<Item = i32> {
        let radix = 1 << self.digit_bits;
        let byte = |at: usize| i32::from(scalar.as_bytes().get(at).copied().unwrap_or(0));
        let mut carry = 0;
        (0..SCALAR_BITS).step_by(self.digit_bits).map(move |bit| {
            let two_bytes = byte(bit / 8) | byte(bit / 8 + 1) << 8;
            let digit = (two_bytes >> (bit % 8)) % radix + carry;
            carry = i32::from(digit > radix / 2);
            digit - carry * radix
        })
    }
}

struct Term<'a> {
    point: &'a EdwardsPoint,
    is_negative: bool,
}

fn sum(terms: &[Term]) -> EdwardsPoint {
    let mut sum = EdwardsPoint::identity();
    for (at, term) in terms.iter().enumerate() {
        if let Some(later) = terms.get(at + TERMS_AHEAD) {
            prefetch(later.point);
        }
        sum = if term.is_negative { sum - term.point } else { sum + term.point };
    }
    sum
}

/// A term is seldom in the cache, and waiting for it would take as long as adding it.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
fn prefetch(point: &EdwardsPoint) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

    const LINE_BYTES: usize = 64;
    let first = std::ptr::from_ref(point).cast::<i8>();
    for offset in (0..size_of_val(point) + LINE_BYTES).step_by(LINE_BYTES) {
        // SAFETY: every x86-64 processor has the instruction, and it cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(first.wrapping_add(offset)) };
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch(_: &EdwardsPoint) {}

#[cfg(test)]
mod tests {
    use curve25519_dalek::{
        EdwardsPoint, Scalar,
        constants::{ED25519_BASEPOINT_POINT as B, EIGHT_TORSION},
    };
    use ed25519_dalek::{Digest, Sha512, VerifyingKey};
    use proptest::prelude::{any, proptest};

    use super::{BASE_DIGIT_BITS, KEY_DIGIT_BITS, Multiples, TabledKey, sum};
    use crate::Signature;

    /// With the secret `a` and the nonce `r`, where `R` has a small-order part added.
    fn sign(key: &VerifyingKey, a: Scalar, r: Scalar, part: EdwardsPoint, text: &[u8]) -> [u8; 64] {
        let commitment = (B * r + part).compress().0;
        let challenge = Sha512::digest([&commitment, key.as_bytes(), text].concat());
        let s = r + a * Scalar::from_bytes_mod_order_wide(&challenge.into());
        [commitment, s.to_bytes()].concat().try_into().unwrap()
    }

    #[track_caller]
    fn verdict(tabled: &TabledKey, text: &[u8], signature: [u8; 64]) -> bool {
        let strict = tabled.key.verify_strict(text, &signature.into()).is_ok();
        assert_eq!(tabled.verify(text, &Signature(signature)), strict);
        strict
    }

    #[test]
    fn it_agrees_with_the_strict_check_on_every_mix_of_small_order_parts() {
        let mut accepted = 0;
        for a in [Scalar::ZERO, Scalar::from(77_u8).invert()] {
            for in_key in EIGHT_TORSION {
                let tabled = TabledKey::new(VerifyingKey::from(B * a + in_key));
                for r in [Scalar::ZERO, Scalar::from(5_u8).invert()] {
                    for in_nonce in EIGHT_TORSION {
                        for text in 0..8 {
                            let signature = sign(&tabled.key, a, r, in_nonce, &[text]);
                            accepted += u32::from(verdict(&tabled, &[text], signature));
                        }
                    }
                }
            }
        }
        // A quarter have neither secret zero, and in an eighth of those the parts cancel.
        assert!((32..128).contains(&accepted), "{accepted}");
    }

    #[test]
    fn it_refuses_a_signature_with_any_bit_changed_or_with_s_not_reduced() {
        let a = Scalar::from(3_u8).invert();
        let tabled = TabledKey::new(VerifyingKey::from(B * a));
        let good = sign(&tabled.key, a, a * a, EIGHT_TORSION[0], b"yes");
        assert!(verdict(&tabled, b"yes", good));
        assert!(!verdict(&tabled, b"no", good));
        for bit in 0..512 {
            let mut changed = good;
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(!verdict(&tabled, b"yes", changed));
        }

        let mut unreduced = good;
        let mut carry = 1;
        for (byte, of_order) in unreduced[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            [*byte, carry] =
                (u16::from(*byte) + u16::from(of_order) + u16::from(carry)).to_le_bytes();
        }
        assert!(!verdict(&tabled, b"yes", unreduced));
    }

    #[test]
    fn a_table_multiplies_by_any_scalar() {
        let point = B * Scalar::from(9_u8) + EIGHT_TORSION[1];
        for digit_bits in [BASE_DIGIT_BITS, KEY_DIGIT_BITS] {
            let multiples = Multiples::of(point, digit_bits);
            let check = |scalar: Scalar| {
                let mut terms = Vec::new();
                multiples.add_terms(&scalar, &mut terms);
                assert_eq!(sum(&terms), point * scalar);
            };
            check(-Scalar::ONE);
            for byte in 0..=u8::MAX {
                let mut bytes = [byte; 32];
                bytes[31] &= 0x0f;
                check(Scalar::from_bytes_mod_order(bytes));
            }
            proptest!(|(bytes in any::<[u8; 32]>())| check(Scalar::from_bytes_mod_order(bytes)));
        }
    }
}
