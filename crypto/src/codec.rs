//! The one encoding of everything that is hashed, signed, stored or sent between replicas.
//!
//! Integers are big-endian and of fixed width. A list or byte string starts with its length as a
//! `u32`, an option or enum with a one-byte tag. So each value has exactly one encoding.

use bytes::{Buf, Bytes};

/// Why bytes are not the encoding of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the data ends too early")]
    Truncated,
    #[error("the data goes on past its end")]
    Trailing,
    #[error("the data holds an invalid {0}")]
    Invalid(&'static str),
}

pub trait Codec: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Takes one value off the front of `input`.
    fn take(input: &mut Bytes) -> Result<Self, DecodeError>;

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256);
        self.put(&mut out);
        out
    }

    fn decode(input: impl Into<Bytes>) -> Result<Self, DecodeError> {
        let mut input = input.into();
        let value = Self::take(&mut input)?;
        if input.is_empty() { Ok(value) } else { Err(DecodeError::Trailing) }
    }
}

/// Lays a struct out as the listed fields, in order.
#[macro_export]
macro_rules! struct_codec {
    ($name:ident { $($field:tt),* }) => {
        impl $crate::codec::Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::codec::Codec::put(&self.$field, out);)*
            }

            fn take(
                input: &mut $crate::reexport::Bytes,
            ) -> ::std::result::Result<Self, $crate::codec::DecodeError> {
                Ok(Self { $($field: $crate::codec::Codec::take(input)?),* })
            }
        }
    };
}

/// Lays an enum out as a one-byte tag and the fields of that variant.
#[macro_export]
macro_rules! enum_codec {
    ($name:ident { $($tag:literal => $variant:ident $(($($field:ident),*))?),* $(,)? }) => {
        impl $crate::codec::Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($($field),*))? => {
                        out.push($tag);
                        $($($crate::codec::Codec::put($field, out);)*)?
                    })*
                }
            }

            fn take(
                input: &mut $crate::reexport::Bytes,
            ) -> ::std::result::Result<Self, $crate::codec::DecodeError> {
                match <u8 as $crate::codec::Codec>::take(input)? {
                    $($tag => {
                        $($(let $field = $crate::codec::Codec::take(input)?;)*)?
                        Ok(Self::$variant $(($($field),*))?)
                    })*
                    _ => Err($crate::codec::DecodeError::Invalid(stringify!($name))),
                }
            }
        }
    };
}

impl<const N: usize> Codec for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let array = *input.first_chunk().ok_or(DecodeError::Truncated)?;
        input.advance(N);
        Ok(array)
    }
}

macro_rules! integer_codec {
    ($($integer:ty),*) => {$(
        impl Codec for $integer {
            fn put(&self, out: &mut Vec<u8>) {
                self.to_be_bytes().put(out);
            }

            fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
                Codec::take(input).map(Self::from_be_bytes)
            }
        }
    )*};
}
integer_codec!(u8, u16, u32, u64);

impl Codec for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        match u8::take(input)? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(DecodeError::Invalid("flag")),
        }
    }
}

fn put_length(length: usize, out: &mut Vec<u8>) {
    u32::try_from(length).expect("every list is bounded far below 4 GiB").put(out);
}

/// No item is empty, so a length beyond the bytes that remain is refused before any allocation.
fn take_length(input: &mut Bytes) -> Result<usize, DecodeError> {
    let length = u32::take(input)? as usize;
    if length > input.len() { Err(DecodeError::Truncated) } else { Ok(length) }
}

impl Codec for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        out.extend_from_slice(self);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let length = take_length(input)?;
        Ok(input.split_to(length))
    }
}

impl Codec for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        out.extend_from_slice(self.as_bytes());
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let bytes: Bytes = Codec::take(input)?;
        String::from_utf8(bytes.to_vec()).map_err(|_| DecodeError::Invalid("text"))
    }
}

impl<T: Codec> Codec for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        for item in self {
            item.put(out);
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        (0..take_length(input)?).map(|_| T::take(input)).collect()
    }
}

impl<T: Codec> Codec for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let is_some = bool::take(input)?;
        if is_some { T::take(input).map(Some) } else { Ok(None) }
    }
}

impl<T: Codec> Codec for std::sync::Arc<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        T::take(input).map(Self::new)
    }
}

impl<T: Codec> Codec for Box<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        T::take(input).map(Self::new)
    }
}

impl<A: Codec, B: Codec> Codec for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        Ok((A::take(input)?, B::take(input)?))
    }
}
