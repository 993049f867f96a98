//! A replica whose application echoes each transaction, and is slow, hangs or panics when it is
//! told to.

use std::{process::ExitCode, time::Duration};

use suprabft_node::{Application, Block, Bytes, Fault, Node, Outcome};

struct Echo;

fn hang_if(request: &[u8], order: &str) {
    while request.starts_with(order.as_bytes()) {
        std::thread::park();
    }
}

impl Application for Echo {
    fn check(&self, transaction: &Bytes) -> Result<(), String> {
        hang_if(transaction, "hang in check");
        Ok(())
    }

    fn execute(&self, block: &Block) -> Result<Vec<Outcome>, Fault> {
        for transaction in &block.transactions {
            hang_if(&transaction.data, "hang in execute");
            if transaction.data.starts_with(b"slow") {
                std::thread::sleep(Duration::from_millis(5));
            }
            assert!(transaction.data != "panic", "it was told to");
        }
        Ok(block.transactions.iter().map(|transaction| Ok(transaction.data.clone())).collect())
    }

    fn applied_height(&self) -> u64 {
        0
    }

    fn query(&self, query: &Bytes) -> Outcome {
        hang_if(query, "hang in query");
        Ok(query.clone())
    }
}

fn main() -> ExitCode {
    let home = std::env::args().nth(3).expect("usage: faulty_application run --home DIR");
    match Node::new(home).application(Echo).run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            error.exit_status().into()
        }
    }
}
