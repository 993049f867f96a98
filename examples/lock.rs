//! A lock with a fencing token, on the key-value store.
//!
//!     cargo run --release --example lock -- .suprabft/genesis.toml http://127.0.0.1:7100 http://127.0.0.1:7103
//!
//! Run several. Each in turn takes the key `lock`, and adds to the key `count` by reading it and then
//! writing it. The lock expires, so that a holder that dies blocks nobody. But a holder that is only
//! paused or cut off still believes that it has the lock. So the lock's revision is a *fencing token*:
//! it rises with each holder, and a write counts only while its token is the latest. A resource
//! outside the store would remember the highest token that it has seen, and refuse lower ones.

use std::time::Duration;

use suprabft_client::{
    Client, Error, Genesis,
    kv::{Condition, Kv, Operation, Txn},
};
use tokio::time::sleep;

const LOCK: &str = "lock";
const COUNT: &str = "count";
const LEASE: Duration = Duration::from_secs(1);
const WORK: Duration = Duration::from_millis(50);
const WRITES_PER_TURN: usize = 5;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let mut arguments = std::env::args().skip(1);
    let usage = || Error::Setup("usage: lock GENESIS ENDPOINT...".into());
    let genesis = Genesis::read(arguments.next().ok_or_else(usage)?)?;
    let kv = Client::builder(arguments).genesis(genesis).build()?.kv();
    loop {
        match take_turn(&kv).await {
            // Whatever has become of the last request, the lease runs out by itself.
            Ok(()) | Err(Error::TimedOut { .. } | Error::Unreachable(_)) => sleep(WORK).await,
            Err(other) => return Err(other),
        }
    }
}

async fn take_turn(kv: &Kv) -> Result<(), Error> {
    let acquire =
        Txn::new().when(Condition::Absent(LOCK.into())).then(Operation::put_for(LOCK, "", LEASE));
    let acquired = kv.transact(acquire).await?;
    if !acquired.ok {
        return Ok(());
    }
    let token = acquired.revision;
    let while_held = || Txn::new().when(Condition::Revision(LOCK.into(), token));
    println!("holding {token}");

    for _ in 0..WRITES_PER_TURN {
        let count = kv.get(COUNT).await?.and_then(|text| str::from_utf8(&text).ok()?.parse().ok());
        let next: u64 = count.unwrap_or(0) + 1;
        sleep(WORK).await;
        let write = while_held()
            .then(Operation::put(COUNT, next.to_string()))
            .then(Operation::renew(LOCK, LEASE));
        if !kv.transact(write).await?.ok {
            println!("fenced off {token}");
            return Ok(());
        }
        println!("counted {next} under {token}");
    }
    kv.transact(while_held().then(Operation::delete(LOCK))).await.map(drop)
}
