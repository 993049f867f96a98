//! A token ledger with signed transfers, as a replicated application.
//!
//! Run `ledger run --home DIR` in place of `suprabft run`, on every replica. Every account starts
//! with 100 tokens. The state lives in memory, and each commit writes all of it to `DIR/ledger`.
//! With that and its snapshots, replicas can prune. It executes blocks before they commit, which saves
//! each receipt a network delay.
//!
//! A transfer is 144 bytes: the sender's and the receiver's Ed25519 keys, the amount and the
//! sender's count of earlier transfers as big-endian `u64`s, and the sender's signature of
//! `ledger/transfer` followed by those 80 bytes. A query is a key, and its answer is the balance.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::{self, File},
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use ed25519_dalek::{Signature, VerifyingKey};
use suprabft_node::{Application, Block, Bytes, Fault, Node, Outcome, State, Transaction};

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

/// An account as it is stored, and as an item of a snapshot: its key and its two numbers.
const RECORD_BYTES: usize = 48;

fn to_record((key, account): (&Key, &Account)) -> Bytes {
    [&key[..], &account.balance.to_be_bytes(), &account.transfers.to_be_bytes()].concat().into()
}

fn from_record(record: &[u8]) -> Result<(Key, Account), Fault> {
    let (key, numbers) = record.split_first_chunk().ok_or("an account is cut short")?;
    let (balance, transfers) = numbers.split_first_chunk().ok_or("an account is cut short")?;
    let (balance, transfers) =
        (u64::from_be_bytes(*balance), u64::from_be_bytes(transfers.try_into()?));
    Ok((*key, Account { balance, transfers }))
}

#[derive(Default)]
struct Books {
    height: u64,
    /// In order of key, so that every replica makes the same snapshot.
    accounts: BTreeMap<Key, Account>,
    /// For each block that has not yet committed, its height and the accounts that it has changed.
    pending: VecDeque<(u64, BTreeMap<Key, Account>)>,
}

impl Books {
    /// The file has the height, and then the accounts.
    fn read(path: &Path) -> Result<Self, Fault> {
        let contents = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            read => read?,
        };
        let (height, records) = contents.split_first_chunk().ok_or("the ledger is cut short")?;
        let accounts = records.chunks(RECORD_BYTES).map(from_record).collect::<Result<_, _>>()?;
        Ok(Self { height: u64::from_be_bytes(*height), accounts, ..Self::default() })
    }

    /// A crash leaves either the old file or the new one.
    fn write(&self, path: &Path) -> Result<(), Fault> {
        let mut contents = self.height.to_be_bytes().to_vec();
        contents.extend(self.accounts.iter().flat_map(to_record));
        let draft = path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&contents)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        Ok(File::open(path.parent().ok_or("the ledger has no folder")?)?.sync_all()?)
    }

    /// As it is after the pending blocks, and after the `changes` of the block under way.
    fn account(&self, key: &Key, changes: &BTreeMap<Key, Account>) -> Account {
        let pending = self.pending.iter().rev().map(|(_, changes)| changes);
        let mut newest_first = [changes].into_iter().chain(pending).chain([&self.accounts]);
        newest_first.find_map(|accounts| accounts.get(key).copied()).unwrap_or(NEW_ACCOUNT)
    }

    /// The outcome is the sender's new balance.
    fn apply(&self, transfer: Transfer, changes: &mut BTreeMap<Key, Account>) -> Outcome {
        let Transfer { from, to, amount, sequence } = transfer;
        let sender = self.account(&from, changes);
        if sequence != sender.transfers {
            return Err(format!("the sender's next transfer is number {}", sender.transfers));
        }
        let balance = sender.balance.checked_sub(amount).ok_or("the sender has too few tokens")?;
        changes.insert(from, Account { balance, transfers: sequence + 1 });
        let receiver = self.account(&to, changes);
        changes.insert(to, Account { balance: receiver.balance + amount, ..receiver });
        Ok(changes[&from].balance.to_string().into())
    }
}

struct Ledger {
    path: PathBuf,
    books: Mutex<Books>,
    stored_height: AtomicU64,
}

impl Ledger {
    fn open(path: PathBuf) -> Result<Self, Fault> {
        let books = Books::read(&path)?;
        Ok(Self { path, stored_height: books.height.into(), books: Mutex::new(books) })
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().expect("no holder panics")
    }
}

impl Application for Ledger {
    fn check(&self, transaction: &Bytes) -> Result<(), String> {
        Transfer::verified(transaction).map(drop)
    }

    fn execute(&self, block: &Block) -> Result<Vec<Outcome>, Fault> {
        let outcomes = self.speculate(block)?;
        self.confirm();
        Ok(outcomes)
    }

    fn supports_speculation(&self) -> bool {
        true
    }

    /// Verifies again, since a faulty validator need not have called `check`.
    fn speculate(&self, block: &Block) -> Result<Vec<Outcome>, Fault> {
        let mut books = self.books();
        let mut changes = BTreeMap::new();
        let apply = |tx: &Transaction| books.apply(Transfer::verified(&tx.data)?, &mut changes);
        let outcomes = block.transactions.iter().map(apply).collect();
        books.pending.push_back((block.height, changes));
        Ok(outcomes)
    }

    fn confirm(&self) {
        let mut books = self.books();
        if let Some((height, changes)) = books.pending.pop_front() {
            books.height = height;
            books.accounts.extend(changes);
        }
    }

    fn discard(&self) {
        self.books().pending.clear();
    }

    fn commit(&self) -> Result<(), Fault> {
        let books = self.books();
        books.write(&self.path)?;
        self.stored_height.store(books.height, SeqCst);
        Ok(())
    }

    fn applied_height(&self) -> u64 {
        self.stored_height.load(SeqCst)
    }

    fn query(&self, key: &Bytes) -> Outcome {
        let key: Key = key[..].try_into().map_err(|_| "a query is a key of 32 bytes")?;
        Ok(self.books().accounts.get(&key).unwrap_or(&NEW_ACCOUNT).balance.to_string().into())
    }

    fn supports_snapshots(&self) -> bool {
        true
    }

    /// A copy, since execution goes on while it is read.
    fn snapshot(&self) -> Result<State<'static>, Fault> {
        let records = Vec::from_iter(self.books().accounts.iter().map(to_record));
        Ok(Box::new(records.into_iter().map(Ok)))
    }

    fn restore(&self, height: u64, state: State<'_>) -> Result<(), Fault> {
        let accounts = state.map(|record| from_record(&record?)).collect::<Result<_, _>>()?;
        *self.books() = Books { height, accounts, ..Books::default() };
        self.commit()
    }
}

fn main() -> ExitCode {
    let Some(home) = std::env::args().nth(3) else {
        eprintln!("usage: ledger run --home DIR");
        return ExitCode::FAILURE;
    };
    let path = Path::new(&home).join("ledger");
    let ledger = match Ledger::open(path.clone()) {
        Ok(ledger) => ledger,
        Err(fault) => {
            eprintln!("error: {}: {fault}", path.display());
            return ExitCode::FAILURE;
        }
    };
    match Node::new(home).application(ledger).run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            error.exit_status().into()
        }
    }
}
