//! The index, on blocks that no honest leader makes.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{
    Block, Committed, Committee, Disk, Durability, Genesis, HashedBatch, Header, HeaderFields,
    Height, Origin, Parameters, Record, Timestamp, TxId, Validator, Weight,
};
use suprabft_consensus::VotingState;
use suprabft_crypto::{SecretKey, Signer};
use suprabft_storage::{Index, Store};

#[test]
fn a_batch_that_is_listed_again_delivers_nothing_whether_or_not_the_index_remembers_it() {
    let key = SecretKey::from_seed([1; 32]);
    let validator = Validator { name: "v".into(), key: key.public(), weight: Weight(1) };
    let committee = Arc::new(Committee::new(vec![validator]).unwrap());
    let genesis = Genesis::new("test".into(), committee, Parameters::default());
    let [old, new] = [["a", "b"], ["b", "c"]].map(|words| {
        let transactions = words.map(|word| (TxId::of(word.as_bytes()), Bytes::from(word)));
        HashedBatch::seal(&key, &genesis.first_epoch(), Timestamp(1), &transactions)
    });
    let commit = |height, listed: &[&HashedBatch]| {
        let fields = HeaderFields::clone(&genesis.block().header);
        let header = Header::new(HeaderFields { height: Height(height), ..fields });
        let batches = listed.iter().map(|batch| batch.digest()).collect();
        Record::Commit(Committed { block: Block { header, batches, change: None }, proof: None })
    };
    let records = [
        Record::Batch(old.clone(), Origin::Offered),
        Record::Batch(new.clone(), Origin::Offered),
        commit(1, &[&old]),
        commit(2, &[&old, &new]),
    ];

    for restarts in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&folder.path().join("chain"), &genesis).unwrap();
        (&store).write(&records, None::<&VotingState>, Durability::Synced).unwrap();
        let open = || Index::open(&folder.path().join("index"), genesis.digest()).unwrap();
        let mut index = open();
        index.deliver_next(&store).unwrap();
        if restarts {
            index.flush().unwrap();
            drop(index);
            index = open();
        }
        let second = index.deliver_next(&store).unwrap();
        assert_eq!(Vec::from_iter(second.delivered_ids()), [&TxId::of(b"c")]);
    }
}
