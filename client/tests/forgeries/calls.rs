//! Each call that the client verifies, and all that its caller gets to see.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::iter};
use suprabft_client::{
    Block, BlockRef, Client, Error, Filter, Genesis, Outcome, Proof, Proven, Receipt, TxId,
    Verdict, Wait, kv::Changes,
};

use crate::{
    answers::Answers,
    story::{DATA, OTHER, PREFIX},
};

const HEIGHT: u64 = 2;

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Submit,
    SubmitStream,
    Execute,
    Outcomes,
    Block,
    Subscribe,
    Watch,
    Proof,
}

#[derive(Debug, PartialEq)]
pub enum Seen {
    Receipts(Vec<Receipt>),
    Executed(Receipt, Outcome),
    Outcomes(Vec<Outcome>),
    Block(Block),
    Changes(Changes),
    Proven(Proven, Option<(Bytes, Outcome)>),
}

/// What a caller knows beforehand.
pub struct Known {
    pub genesis: Genesis,
    pub receipts: Vec<Receipt>,
}

impl Call {
    pub const ALL: [Self; 8] = [
        Self::Submit,
        Self::SubmitStream,
        Self::Execute,
        Self::Outcomes,
        Self::Block,
        Self::Subscribe,
        Self::Watch,
        Self::Proof,
    ];

    /// The one of `all` answers that this call gets.
    pub fn answer(self, all: Answers) -> Answers {
        let none = Answers::default();
        match self {
            Self::Submit => Answers { receipt: all.receipt, ..none },
            Self::SubmitStream => Answers { streamed: all.streamed, ..none },
            Self::Execute => Answers { executed: all.executed, ..none },
            Self::Outcomes => Answers { outcomes: all.outcomes, ..none },
            Self::Block | Self::Subscribe => Answers { block: all.block, ..none },
            Self::Watch => Answers { changes: all.changes, ..none },
            Self::Proof => Answers { proof: all.proof, ..none },
        }
    }

    pub async fn make(self, client: &Client, known: &Known) -> Result<Seen, Error> {
        Ok(match self {
            Self::Submit => Seen::Receipts(vec![client.submit(DATA).await?]),
            Self::SubmitStream => Seen::Receipts(submit_both(client).await?),
            Self::Execute => {
                let (receipt, outcome) = client.execute(DATA).await?;
                Seen::Executed(receipt, outcome)
            }
            Self::Outcomes => Seen::Outcomes(client.outcomes(&known.receipts).await?),
            Self::Block => Seen::Block(client.block(BlockRef::Latest).await?),
            Self::Subscribe => {
                let blocks = client.subscribe_to(HEIGHT, Filter::Prefix("pay".into()));
                Seen::Block(blocks.boxed().next().await.unwrap()?)
            }
            Self::Watch => {
                Seen::Changes(client.kv().watch(PREFIX, HEIGHT).boxed().next().await.unwrap()?)
            }
            Self::Proof => {
                let text = client.transaction_proof(TxId::of(&DATA)).await?.to_string();
                let verified = text.parse::<Proof>().unwrap().verify_outcome(&known.genesis);
                let (proven, executed) = verified.expect("the client returns only valid proofs");
                Seen::Proven(proven, executed)
            }
        })
    }
}

pub async fn submit_both(client: &Client) -> Result<Vec<Receipt>, Error> {
    let answers = client.submit_stream(iter([DATA, OTHER]), Wait::Committed);
    let receipts = answers.map_ok(|answer| match answer.verdict {
        Verdict::Committed(receipt) => receipt,
        other => panic!("{other:?}"),
    });
    receipts.try_collect().await
}
