//! Who is being treated as slow, and why. Each replica judges that for itself.

use std::time::Duration;

use suprabft_crypto::PublicKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suspect {
    pub key: PublicKey,
    pub slowness: Slowness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slowness {
    /// Its rounds get a short timer. The last that had the full one took this long.
    Leader { took: Duration, usual: Duration },
    /// Its batches wait until the voters say that they hold them.
    Author,
    /// It is asked last for what is missing.
    Server,
}
