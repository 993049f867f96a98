//! Telling a client that a recovery lies between its genesis file and this replica's.

use axum::http::HeaderMap;
use suprabft_chain::{Genesis, GenesisDigest, Height};
use suprabft_proto::recovery::{CLIENT, GENESIS, ORIGIN, OUTDATED, REPLICA};
use tonic::{Status, metadata::MetadataValue};

pub struct Lineage {
    genesis: Genesis,
    /// These two in hex, as clients send them.
    digest: String,
    origin: String,
}

impl Lineage {
    pub fn new(genesis: &Genesis) -> Self {
        let digest = genesis.digest().to_string();
        Self { digest, origin: genesis.origin().digest().to_string(), genesis: genesis.clone() }
    }

    /// A client of some other chain passes, and finds that no proof holds.
    pub fn check(&self, headers: &HeaderMap) -> Result<(), Status> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let Some(theirs) = text(GENESIS) else { return Ok(()) };
        if theirs == self.digest || text(ORIGIN) != Some(&self.origin) {
            return Ok(());
        }
        let (outdated, message) = match theirs.parse().ok().and_then(|old| self.end_of(old)) {
            Some(last) => (CLIENT, restarted(last, &self.genesis)),
            None => (
                REPLICA,
                format!(
                    "this replica has not adopted the recovery in that genesis file, and runs \
                     under {}",
                    self.digest
                ),
            ),
        };
        let mut refusal = Status::failed_precondition(message);
        refusal.metadata_mut().insert(OUTDATED, MetadataValue::from_static(outdated));
        Err(refusal)
    }

    /// The last block that is kept of the chain of an earlier genesis.
    fn end_of(&self, earlier: GenesisDigest) -> Option<Height> {
        self.genesis.find(earlier)?;
        let since = self.genesis.lineage().take_while(|genesis| genesis.digest() != earlier);
        since.filter_map(|genesis| Some(genesis.recovery.as_ref()?.last.height)).min()
    }
}

pub fn restarted(last: Height, genesis: &Genesis) -> String {
    format!(
        "the chain was restarted by a recovery after block {last}, and no later block of the old chain counts; \
         get the new genesis file from its operators, which this replica knows as {}",
        genesis.digest()
    )
}
