//! Times each step that a transaction cannot do without, alone and with warm caches, and adds them up
//! for four replicas and their client. `cargo bench --bench limit [-- --no-sha]` runs it.

use std::{
    fs::File,
    hint::black_box,
    io::{Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    os::unix::fs::{FileExt, OpenOptionsExt},
    thread,
};

use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rocksdb::WriteBatch;
use rustix::time::{ClockId, clock_gettime};
use suprabft_chain::{GenesisDigest, TxId};
use suprabft_crypto::{Ed25519, Scheme, SecretKey, Signer, merkle};
use suprabft_storage::{BlobCollection, Database};

const TRANSACTION_BYTES: usize = 512;
const BATCH_TRANSACTIONS: usize = 512;
const BATCH_BYTES: usize = BATCH_TRANSACTIONS * TRANSACTION_BYTES;
const RECORD_BYTES: usize = 16 << 10;
const VOTE_BYTES: usize = 256;
const PAGE_BYTES: usize = 4096;
const REPEATS: usize = 2000;

/// Its name, how often the cluster takes it for each transaction, and its microseconds.
type Step = (&'static str, f64, f64);

fn main() {
    if std::env::args().any(|flag| flag == "--no-sha") {
        suprabft_crypto::mask_sha_instructions();
    }
    let (signing, checking) = signatures();
    let each = BATCH_TRANSACTIONS as f64;
    // The client sends to one replica, and that to three. Each of those checks the batch.
    report(
        "At full load",
        &[
            ("id and Merkle nodes", 5.0, hashing() / each),
            ("encrypting or decrypting", 6.0, encryption() / each),
            ("crossing a socket", 4.0, crossing(BATCH_BYTES) / each),
            ("checksum, write and sync", 4.0, large_write() / each),
            ("share of a batch's signature", 1.0, (signing + 3.0 * checking) / each),
        ],
    );
    report("As a put, besides", &[("RocksDB's write, flush and merge", 4.0, storing() / each)]);
    // One batch and two rounds. A round has a proposal, which shares a message with its leader's
    // prepare, and four prepares, of which each replica checks two. The client checks a QC.
    report(
        "Alone",
        &[
            ("signing", 11.0, signing),
            ("checking a signature", 28.0, checking),
            ("a message", 29.0, crossing(VOTE_BYTES)),
            ("a sync", 12.0, small_write()),
        ],
    );
}

fn report(title: &str, steps: &[Step]) {
    println!("{title}, for each transaction:");
    let mut total = 0.0;
    for (name, count, micros) in steps {
        println!("  {name:<32} {count:>2} × {micros:>6.2} µs");
        total += count * micros;
    }
    println!("  in all {total:.1} µs, or {:.0} a second on one core", 1e6 / total);
}

/// The microseconds of processor time that the whole process takes for one `step`.
fn time(mut step: impl FnMut(usize)) -> f64 {
    let micros = || {
        let now = clock_gettime(ClockId::ProcessCPUTime);
        now.tv_sec as f64 * 1e6 + now.tv_nsec as f64 / 1e3
    };
    let began = micros();
    for repeat in 0..REPEATS {
        step(repeat);
    }
    (micros() - began) / REPEATS as f64
}

fn hashing() -> f64 {
    let batch = vec![1; BATCH_BYTES];
    time(|_| {
        let ids = TxId::of_each(black_box(&batch).chunks(TRANSACTION_BYTES));
        black_box(merkle::root(ids.iter().map(|id| id.0)));
    })
}

fn encryption() -> f64 {
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[1; 16]).unwrap());
    let mut batch = vec![1; BATCH_BYTES];
    time(|_| {
        for record in batch.chunks_mut(RECORD_BYTES) {
            let nonce = Nonce::assume_unique_for_key(Default::default());
            _ = black_box(key.seal_in_place_separate_tag(nonce, Aad::empty(), record).unwrap());
        }
    })
}

/// Making one, and checking one.
fn signatures() -> (f64, f64) {
    let key = SecretKey::generate();
    let mut signatures = Vec::new();
    let signing = time(|repeat| signatures.push(key.sign(&repeat.to_be_bytes())));
    let (scheme, public) = (Ed25519::default(), key.public());
    let checking = time(|at| assert!(scheme.verify(&public, &at.to_be_bytes(), &signatures[at])));
    (signing, checking)
}

/// Over loopback, to a thread that waits for it.
fn crossing(bytes: usize) -> f64 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (mut far, _) = listener.accept().unwrap();
    near.set_nodelay(true).unwrap();
    far.set_nodelay(true).unwrap();
    let echo = thread::spawn(move || {
        let mut message = vec![0; bytes];
        while far.read_exact(&mut message).is_ok() {
            far.write_all(&message).unwrap();
        }
    });
    let mut message = vec![1; bytes];
    let there_and_back = time(|_| {
        near.write_all(&message).unwrap();
        near.read_exact(&mut message).unwrap();
    });
    drop(near);
    echo.join().unwrap();
    there_and_back / 2.0
}

/// Of a batch, past the page cache.
fn large_write() -> f64 {
    let folder = tempfile::tempdir().unwrap();
    let mut options = File::options();
    options.write(true).create_new(true).custom_flags(libc::O_DIRECT);
    let file = options.open(folder.path().join("journal")).unwrap();
    let buffer = vec![1; BATCH_BYTES + PAGE_BYTES];
    let batch = &buffer[buffer.as_ptr().align_offset(PAGE_BYTES)..][..BATCH_BYTES];
    time(|repeat| {
        black_box(crc32c::crc32c(batch));
        file.write_all_at(batch, (repeat * BATCH_BYTES) as u64).unwrap();
        file.sync_data().unwrap();
    })
}

/// Of a batch of puts over a million keys, which come sorted and with no log, as the store gives them.
fn storing() -> f64 {
    const BATCHES_PER_COMMIT: usize = 32;
    const COMMITS_FOR_ALL_KEYS: usize = 64;
    const TABLES_PER_MERGE: i32 = 24;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("kv");
    let mut options = Database::options(16 << 20, 16 << 20);
    options.set_level_zero_file_num_compaction_trigger(TABLES_PER_MERGE);
    BlobCollection::prepare(&mut options);
    Database::bypass_page_cache(&mut options, &path);
    let database = Database::open(&path, &options, GenesisDigest([0; 32])).unwrap();
    time(|repeat| {
        let (commit, part) = (repeat / BATCHES_PER_COMMIT, repeat % BATCHES_PER_COMMIT);
        let mut batch = WriteBatch::with_capacity_bytes(2 * BATCH_BYTES);
        for at in (part * BATCH_TRANSACTIONS..).take(BATCH_TRANSACTIONS) {
            let key = at * COMMITS_FOR_ALL_KEYS + commit % COMMITS_FOR_ALL_KEYS;
            batch.put(key.to_be_bytes(), [1; TRANSACTION_BYTES]);
        }
        database.write_unlogged(batch).unwrap();
        if part + 1 == BATCHES_PER_COMMIT {
            database.flush().unwrap();
        }
    })
}

/// Of a page, over one that is there.
fn small_write() -> f64 {
    let file = tempfile::tempfile().unwrap();
    let write = |repeat: usize| {
        file.write_all_at(&[1; PAGE_BYTES], (repeat * PAGE_BYTES) as u64).unwrap();
        file.sync_data().unwrap();
    };
    time(write);
    time(write)
}
