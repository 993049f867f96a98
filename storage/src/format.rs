//! The version of what is stored.

/// The encoding of keys and values. A change to it needs a migration and a new number.
///
/// Format 3 is format 2 with blocks of version 2, which a release that knows only format 2 would
/// execute by the wrong rules.
pub(crate) const FORMAT: u32 = 3;
