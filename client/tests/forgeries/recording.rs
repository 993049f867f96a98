//! Writing down each forged receipt and block, for the tests of the Python package.

use std::{fs, path::Path};

use prost::Message;
use serde_json::{Value, json};
use suprabft_chain::TxId;
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;

use crate::{
    story::{DATA, Story},
    truth::Truth,
};

fn in_hex(story: &Story) -> Value {
    let answers = story.answers();
    let submitted = proto::SubmitResponse { id: TxId::of(&DATA).into(), receipt: answers.receipt };
    let parts = Vec::from_iter(answers.block.iter().map(|it| hex::encode(it.encode_to_vec())));
    let epochs = Vec::from_iter(story.epochs.iter().map(|it| hex::encode(Codec::encode(it))));
    json!({ "submitted": hex::encode(submitted.encode_to_vec()), "parts": parts, "epochs": epochs })
}

pub fn record(truth: &Truth, forged: &Story) {
    let (forged, honest) = (in_hex(forged), in_hex(&truth.story));
    if forged == honest {
        return;
    }
    let differs = |field: &str| forged[field] != honest[field];
    let text = json!({
        "genesis": suprabft_files::genesis_to_toml(&truth.genesis),
        "in_receipts": differs("submitted") || differs("epochs"),
        "in_blocks": differs("parts") || differs("epochs"),
        "forged": forged,
        "honest": honest,
    })
    .to_string();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("forgeries");
    let test = std::thread::current().name().unwrap_or_default().replace("::", "-");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join(format!("{test}-{:.8}.json", TxId::of(text.as_bytes()))), text).unwrap();
}
