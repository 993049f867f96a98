//! The text files that operators write and exchange: genesis, keys and epoch changes.
//!
//! This crate is internal to suprabft. The files' formats are stable; its functions are not.
#![doc(hidden)]

mod address;
mod change;
mod error;
mod genesis;
mod key;
mod lines;
mod printable;
mod private;
mod text;
mod write;

pub use address::is_address;
pub use change::{Approval, ChangeFile};
pub use error::FileError;
pub use genesis::{check_genesis, check_recovery, genesis_to_toml, read_genesis};
pub use key::{read_key, write_key};
pub use lines::Lines;
pub use printable::printable;
pub use private::{create_private_folder, make_private, require_private};
pub use text::{parse_toml, read_bytes, read_pem, read_text, read_toml};
pub use write::{create, replace};
