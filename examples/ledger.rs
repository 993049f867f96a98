//! A token ledger with signed transfers, as a replicated application.
//!
//! Run `ledger run --home DIR` in place of `suprabft run`, on every replica. Every account starts
//! with 100 tokens. The state lives in memory, so a restart replays the chain.
//!
//! A transfer is 144 bytes: the sender's and the receiver's Ed25519 keys, the amount and the
//! sender's count of earlier transfers as big-endian `u64`s, and the sender's signature of
//! `ledger/transfer` followed by those 80 bytes. A query is a key, and its answer is the balance.

use std::{collections::HashMap, process::ExitCode, sync::Mutex};

use ed25519_dalek::{Signature, VerifyingKey};
use suprabft_node::{Application, Block, Bytes, Fault, Node, Outcome};

type Key = [u8; 32];

struct Transfer {
    from: Key,
    to: Key,
    amount: u64,
    sequence: u64,
}

impl Transfer {
    fn parse(bytes: &[u8]) -> Option<(Self, Signature)> {
        let (from, rest) = bytes.split_first_chunk()?;
        let (to, rest) = rest.split_first_chunk()?;
        let (amount, rest) = rest.split_first_chunk()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (amount, sequence) = (u64::from_be_bytes(*amount), u64::from_be_bytes(*sequence));
        Some((Self { from: *from, to: *to, amount, sequence }, Signature::from_slice(rest).ok()?))
    }

    fn verified(bytes: &[u8]) -> Result<Self, String> {
        let (transfer, signature) = Self::parse(bytes).ok_or("a transfer has 144 bytes")?;
        let signed = [b"ledger/transfer", &bytes[..80]].concat();
        let checked = VerifyingKey::from_bytes(&transfer.from)
            .and_then(|key| key.verify_strict(&signed, &signature));
        checked.map(|()| transfer).map_err(|_| "the signature is wrong".into())
    }
}

#[derive(Clone, Copy)]
struct Account {
    balance: u64,
    transfers: u64,
}

const NEW_ACCOUNT: Account = Account { balance: 100, transfers: 0 };

#[derive(Default)]
struct Ledger {
    accounts: Mutex<HashMap<Key, Account>>,
}

impl Ledger {
    /// The outcome is the sender's new balance.
    fn apply(&self, Transfer { from, to, amount, sequence }: Transfer) -> Outcome {
        let mut accounts = self.accounts.lock().expect("no holder panics");
        let sender = accounts.get(&from).copied().unwrap_or(NEW_ACCOUNT);
        if sequence != sender.transfers {
            return Err(format!("the sender's next transfer is number {}", sender.transfers));
        }
        let balance = sender.balance.checked_sub(amount).ok_or("the sender has too few tokens")?;
        accounts.insert(from, Account { balance, transfers: sequence + 1 });
        accounts.entry(to).or_insert(NEW_ACCOUNT).balance += amount;
        Ok(accounts[&from].balance.to_string().into())
    }
}

impl Application for Ledger {
    fn check(&self, transaction: &Bytes) -> Result<(), String> {
        Transfer::verified(transaction).map(drop)
    }

    /// Verifies again, since a faulty validator need not have called `check`.
    fn execute(&self, block: &Block) -> Result<Vec<Outcome>, Fault> {
        Ok(block.transactions.iter().map(|tx| self.apply(Transfer::verified(&tx.data)?)).collect())
    }

    fn applied_height(&self) -> u64 {
        0
    }

    fn query(&self, key: &Bytes) -> Outcome {
        let key: Key = key[..].try_into().map_err(|_| "a query is a key of 32 bytes")?;
        let accounts = self.accounts.lock().expect("no holder panics");
        Ok(accounts.get(&key).unwrap_or(&NEW_ACCOUNT).balance.to_string().into())
    }
}

fn main() -> ExitCode {
    let Some(home) = std::env::args().nth(3) else {
        eprintln!("usage: ledger run --home DIR");
        return ExitCode::FAILURE;
    };
    match Node::new(home).application(Ledger::default()).run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            error.exit_status().into()
        }
    }
}
