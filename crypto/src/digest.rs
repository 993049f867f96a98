//! What a digest covers, and a distinct type for each thing that one can name.

use crate::codec::Codec;

pub type Hash = [u8; 32];

/// The bytes to hash or sign for `value`: `suprabft/`, the tag, a zero byte, and its encoding.
pub fn tagged(tag: &str, value: &impl Codec) -> Vec<u8> {
    let mut out = Vec::with_capacity(192);
    out.extend_from_slice(b"suprabft/");
    out.extend_from_slice(tag.as_bytes());
    out.push(0);
    value.put(&mut out);
    out
}

/// Why text is not the hex that was expected. It never quotes the text, which may be a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HexError {
    #[error("expected only the hex digits 0-9 and a-f, but character {0} is not one")]
    Digit(usize),
    #[error("expected an even number of hex digits, but found {0}")]
    Odd(usize),
    #[error("expected {expected} hex digits, but found {found}")]
    Length { expected: usize, found: usize },
}

/// Reads hex as people type it: in either case, with or without `0x` and surrounding space.
pub fn parse_hex<T: TryFrom<Vec<u8>>>(text: &str) -> Result<T, HexError> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    if let Some(at) = digits.chars().position(|c| !c.is_ascii_hexdigit()) {
        return Err(HexError::Digit(at + 1));
    }
    let found = digits.len();
    let wrong_length = HexError::Length { expected: 2 * size_of::<T>(), found };
    match hex::decode(digits) {
        Ok(bytes) => T::try_from(bytes).map_err(|_| wrong_length),
        // A type that can be empty has no fixed length.
        Err(_) if T::try_from(Vec::new()).is_ok() => Err(HexError::Odd(found)),
        Err(_) => Err(wrong_length),
    }
}

/// Declares a type for `N` bytes that are shown, parsed and serialized as hex.
#[macro_export]
macro_rules! hex_type {
    ($(#[$doc:meta])* $name:ident, $length:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub [u8; $length]);

        impl Default for $name {
            fn default() -> Self {
                Self([0; $length])
            }
        }

        /// As numbers, which a map hashes several times faster than a slice.
        impl std::hash::Hash for $name {
            #[inline]
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                for part in self.0.as_chunks().0 {
                    state.write_u128(u128::from_le_bytes(*part));
                }
            }
        }

        $crate::struct_codec!($name { 0 });

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&$crate::reexport::hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{self:.8}")
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::HexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::parse_hex(text).map(Self)
            }
        }

        impl TryFrom<&[u8]> for $name {
            type Error = std::array::TryFromSliceError;

            fn try_from(bytes: &[u8]) -> Result<Self, Self::Error> {
                bytes.try_into().map(Self)
            }
        }

        impl From<$name> for $crate::reexport::Bytes {
            fn from(value: $name) -> Self {
                Self::copy_from_slice(&value.0)
            }
        }

        impl $crate::reexport::serde::Serialize for $name {
            fn serialize<S>(&self, serializer: S) -> Result<S::Ok, S::Error>
            where
                S: $crate::reexport::serde::Serializer,
            {
                serializer.collect_str(self)
            }
        }

        impl<'de> $crate::reexport::serde::Deserialize<'de> for $name {
            fn deserialize<D>(deserializer: D) -> Result<Self, D::Error>
            where
                D: $crate::reexport::serde::Deserializer<'de>,
            {
                use $crate::reexport::serde::de::Error;
                String::deserialize(deserializer)?.parse().map_err(Error::custom)
            }
        }
    };
}
