//! What a client of the chaos asks of the key-value store.
//!
//! Few keys and values, so that operations collide; a new family of keys now and then, so that checks
//! stay short.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use suprabft_client::kv::{Condition, Entry, Operation, Txn};
use suprabft_kv::{Command, Request};

const SECONDS_PER_FAMILY: u64 = 10;
const KEYS: u8 = 3;
const VALUES: u8 = 5;
const LONGEST_TTL_MS: u64 = 500;

pub struct Draw<'a> {
    rng: &'a mut Rng,
    family: String,
}

impl<'a> Draw<'a> {
    pub fn at(time: Duration, rng: &'a mut Rng) -> Self {
        Self { rng, family: format!("{}/", time.as_secs() / SECONDS_PER_FAMILY) }
    }

    /// `seen` is the last entry that this client has read.
    pub fn request(&mut self, seen: Option<&Entry>) -> Request {
        if self.rng.u8(..16) < 7 {
            let ttl = (self.rng.u8(..4) == 0).then(|| self.ttl());
            return Request::of(self.command(), ttl);
        }
        let mut txn = Txn::new();
        if let Some(entry) = seen.filter(|entry| entry.key.starts_with(self.family.as_bytes())) {
            txn = txn.when(Condition::Revision(entry.key.clone(), entry.revision));
        }
        if self.rng.bool() {
            txn = txn.when(self.condition());
        }
        Request::Txn(txn.then(self.operation()).then(self.operation()).otherwise(self.operation()))
    }

    fn key(&mut self) -> Bytes {
        format!("{}{}", self.family, self.rng.u8(..KEYS)).into()
    }

    fn value(&mut self) -> Bytes {
        self.rng.u8(..VALUES).to_string().into()
    }

    fn ttl(&mut self) -> Duration {
        Duration::from_millis(self.rng.u64(1..LONGEST_TTL_MS))
    }

    fn command(&mut self) -> Command {
        match self.rng.u8(..8) {
            0..2 => Command::Put(self.key(), self.value()),
            2..5 => Command::Get(self.key()),
            5..7 => Command::Swap(self.key(), Some(self.value()), self.value()),
            _ => Command::Delete(self.key()),
        }
    }

    fn condition(&mut self) -> Condition {
        match self.rng.u8(..3) {
            0 => Condition::Absent(self.key()),
            1 => Condition::Present(self.key()),
            _ => Condition::Value(self.key(), self.value()),
        }
    }

    fn operation(&mut self) -> Operation {
        match self.rng.u8(..8) {
            0..2 => Operation::put(self.key(), self.value()),
            2 => Operation::put_for(self.key(), self.value(), self.ttl()),
            3 => Operation::renew(self.key(), self.ttl()),
            4 => Operation::delete(self.key()),
            5 => Operation::get(self.key()),
            _ => {
                let after = self.rng.bool().then(|| self.key());
                Operation::list(self.family.clone(), after, self.rng.u32(1..=KEYS.into()))
            }
        }
    }
}
