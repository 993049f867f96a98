//! The version of what is stored.

/// The encoding of keys and values. A change to it needs a migration and a new number.
///
/// Format 3 adds blocks of version 2, with their result headers and certificates. No record of format
/// 2 changes, so the migration only raises the number.
pub(crate) const FORMAT: u32 = 3;
