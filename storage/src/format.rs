//! The version of what is stored.

/// The layout of keys and values. A change to it needs a migration and a new number.
pub(crate) const FORMAT: u32 = 2;
