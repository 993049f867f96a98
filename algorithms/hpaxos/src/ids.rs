//! The numbers and names that the rules use, each a type of its own.

use std::{fmt, marker::PhantomData, ops, sync::Arc};

use bytes::Bytes;
use suprabft_chain::is_plain_name;
use suprabft_crypto::{
    codec::{Codec, DecodeError},
    hex_type, struct_codec,
};

use crate::error::Error;

/// A place in one of the trust file's lists, which are in order of name.
pub trait Id: Copy {
    fn at(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! id {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u8);

        struct_codec!($name { 0 });

        impl Id for $name {
            fn at(index: usize) -> Self {
                Self(index as u8)
            }

            fn index(self) -> usize {
                self.0.into()
            }
        }
    )*};
}
id!(AcceptorId, LearnerId, PartyId);

/// Of up to 16 members, as one bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Set<T>(u16, PhantomData<T>);

pub type Acceptors = Set<AcceptorId>;
pub type Learners = Set<LearnerId>;

impl<T: Id> Set<T> {
    pub const EMPTY: Self = Self::from_bits(0);

    pub const fn from_bits(bits: u16) -> Self {
        Self(bits, PhantomData)
    }

    pub fn bits(self) -> usize {
        self.0.into()
    }

    pub fn first(count: usize) -> Self {
        (0..count).map(T::at).collect()
    }

    /// Every set of the first `count` members. Each comes after all its subsets.
    pub fn every(count: usize) -> impl DoubleEndedIterator<Item = Self> {
        (0..=Self::first(count).0).map(Self::from_bits)
    }

    pub fn contains(self, member: T) -> bool {
        member.index() < u16::BITS as usize && self.0 >> member.index() & 1 == 1
    }

    pub fn with(self, member: T) -> Self {
        Self::from_bits(self.0 | 1 << member.index())
    }

    pub fn without(self, member: T) -> Self {
        self - Self::EMPTY.with(member)
    }

    pub fn includes(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn members(self) -> impl Iterator<Item = T> {
        let end = u16::BITS - self.0.leading_zeros();
        (0..end as usize).map(T::at).filter(move |member| self.contains(*member))
    }
}

impl<T: Id> FromIterator<T> for Set<T> {
    fn from_iter<I: IntoIterator<Item = T>>(members: I) -> Self {
        members.into_iter().fold(Self::EMPTY, Self::with)
    }
}

impl<T: Id> ops::BitAnd for Set<T> {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self::from_bits(self.0 & other.0)
    }
}

impl<T: Id> ops::BitOr for Set<T> {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self::from_bits(self.0 | other.0)
    }
}

impl<T: Id> ops::Sub for Set<T> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self::from_bits(self.0 & !other.0)
    }
}

impl<T: Id> Codec for Set<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        u16::take(input).map(Self::from_bits)
    }
}

/// Unix time divided by the trust file's `ballot_time`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ballot(pub u64);

struct_codec!(Ballot { 0 });

impl Ballot {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A learner of depth d has the stages 1 to d+1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stage(pub u8);

struct_codec!(Stage { 0 });

impl Stage {
    pub const ECHO: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

hex_type!(
    /// Covers what a trust file means, and not how it is written.
    TrustDigest,
    32
);
hex_type!(ValueDigest, 32);

/// What an instance is called. It is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstanceName(Arc<str>);

impl InstanceName {
    pub fn new(name: &str) -> Result<Self, Error> {
        if !is_plain_name(name) {
            let rule =
                "an instance's name is 1 to 64 letters, digits, dots, hyphens and underscores";
            return Err(Error::Setup(rule.into()));
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for InstanceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Codec for InstanceName {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_string().put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        Self::new(&String::take(input)?).map_err(|_| DecodeError::Invalid("name"))
    }
}
