//! A replica cannot make the client hold a block without bound, whichever field it inflates.

use std::time::Duration;

use bytes::Bytes;
use suprabft_client::{BlockRef, Client, Error};
use suprabft_proto::{BlockPart, Repeat, Transaction};

use crate::mock::Mock;

const MAX_BLOCK_MEMORY: usize = 1 << 30;
/// Small enough for one gRPC message.
const ID_BYTES: usize = 1 << 20;
/// Just past the limit, so that a client without it comes to an end too.
const PARTS: usize = MAX_BLOCK_MEMORY / ID_BYTES + 2;
/// A gigabyte takes a while on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(120);

/// One test for both fields, since each case holds a gigabyte and they should not run together.
#[tokio::test]
async fn oversized_ids_count_towards_the_memory_that_a_block_may_take() {
    let id = Bytes::from(vec![0; ID_BYTES]);
    let transactions = vec![Transaction { id: id.clone(), data: Bytes::new() }];
    let repeats = vec![Repeat { position: 0, id }];
    let cases = [
        ("transactions", BlockPart { transactions, ..BlockPart::default() }),
        ("repeats", BlockPart { repeats, ..BlockPart::default() }),
    ];
    for (field, part) in cases {
        let mut block = vec![part; PARTS];
        block.push(BlockPart { last: true, ..BlockPart::default() });
        let liar = Mock { block, ..Mock::default() }.serve();
        let client = Client::builder([liar]).timeout(TIMEOUT).build().unwrap();

        let error = client.block(BlockRef::Latest).await.unwrap_err();

        let is_stopped = matches!(&error, Error::Lied(lie) if lie.reason.contains("every limit"));
        assert!(is_stopped, "{field}: {error}");
    }
}
