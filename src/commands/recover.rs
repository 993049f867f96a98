//! `recover`: showing what a replica has, drafting a new genesis file, and adopting one.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};
use suprabft_chain::{Backing, Certified, Genesis, Header, Height, Validator};
use suprabft_crypto::Signer;
use suprabft_files::{genesis_to_toml, read_genesis, read_key, replace};
use suprabft_node::internal::{Adopter, GivenUp, Home, Offer, salvage};

use crate::{
    args::{self, HomeArg},
    context::Context,
    failure::Kind,
    output::{note, or_dash, table, warn},
};

/// Text shows this many of the blocks that are given up, and JSON all.
const LISTED_BLOCKS: usize = 20;

const STEPS: &str = "\
Steps, with every replica stopped:
  suprabft recover --home H                      each operator: who has most?
  suprabft recover --home H --out recovered.toml --validator alice=KEY --validator bob=KEY
                                                 whoever has most
  suprabft recover --home H --adopt recovered.toml
                                                 each, after comparing its digest with the others";

/// Go on with a new committee, after the chain has lost its quorum for good
#[derive(clap::Args)]
#[command(after_help = STEPS)]
pub struct Recover {
    #[command(flatten)]
    home: HomeArg,
    /// Write a genesis file that keeps all that this replica has
    #[arg(long, value_name = "FILE", requires = "validator")]
    out: Option<PathBuf>,
    /// Once for each member of the new committee; the weight is 1 unless given
    #[arg(long, value_name = "NAME=KEY[:WEIGHT]", value_parser = args::validator, requires = "out")]
    validator: Vec<Validator>,
    /// Go on under this genesis file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["out", "validator"])]
    adopt: Option<PathBuf>,
    /// Adopt it even if that gives up blocks; they are set aside, and not deleted
    #[arg(long, requires = "adopt", conflicts_with = "out")]
    discard: bool,
}

impl Recover {
    pub fn run(self, cx: &Context) -> Result<()> {
        let home = Home(self.home.home);
        match (self.adopt, self.out) {
            (Some(file), _) => adopt(cx, &home, &read_genesis(&file)?, self.discard),
            (None, Some(out)) => draft(cx, &home, self.validator, &out),
            (None, None) => show(cx, &salvage(&home)?),
        }
    }
}

fn header_json(header: &Header) -> Value {
    json!({
        "height": header.height,
        "block": header.digest(),
        "epoch": header.epoch,
        "round": header.round,
    })
}

fn show(cx: &Context, Offer { genesis, epoch, salvage, earliest }: &Offer) -> Result<()> {
    let validators = epoch.committee.validators();
    let mut value = header_json(&salvage.tip);
    let mut certified = Vec::new();
    let mut rows = vec![row(&salvage.tip, state(Backing::Committed))];
    for Certified { header, backing, is_whole } in &salvage.certified {
        let mut entry = header_json(header);
        entry["whole"] = json!(is_whole);
        entry["backing"] = json!(backing);
        certified.push(entry);
        let lack = if *is_whole { "" } else { ", not here" };
        rows.push(row(header, &format!("{}{lack}", state(*backing))));
    }
    value["genesis"] = json!(genesis.digest());
    value["earliest_height"] = json!(earliest);
    if *earliest > Height(1) {
        note(format!(
            "This replica has pruned the blocks below {earliest}. If it drafts, whoever lacks those \
             should first restore a backup of it."
        ));
    }
    value["certified"] = json!(certified);
    value["can_keep"] = header_json(&salvage.last);
    value["can_keep"]["backing"] = json!(salvage.backing);
    value["validators"] = json!(validators);
    cx.out.result(&value, || {
        let last = &salvage.last;
        format!(
            "{}\n\n{}\n\nThis replica can keep up to block {}: epoch {}, round {}, {}.\n\
             Whoever has the highest epoch, and then round, drafts the new file. Within a round, \
             committed comes before certified, and that before backed.",
            table(["height", "state", "epoch", "round", "block"], rows),
            list_validators(validators),
            last.height,
            last.epoch,
            last.round,
            state(salvage.backing)
        )
    })
}

fn state(backing: Backing) -> &'static str {
    match backing {
        Backing::Committed => "committed",
        Backing::Quorum => "certified",
        Backing::WeakQuorum => "backed",
        Backing::OwnVote => "only precommitted",
    }
}

/// As `--validator` takes them.
fn list_validators(validators: &[Validator]) -> String {
    table(["committee"], validators.iter().map(|v| [format!("{}={}:{}", v.name, v.key, v.weight)]))
}

fn row(header: &Header, state: &str) -> [String; 5] {
    [
        header.height.to_string(),
        state.into(),
        header.epoch.to_string(),
        header.round.to_string(),
        header.digest().to_string(),
    ]
}

fn draft(cx: &Context, home: &Home, validators: Vec<Validator>, out: &Path) -> Result<()> {
    let earlier = read_genesis(out).ok();
    let genesis = salvage(home)?.draft(validators, earlier.as_ref())?;
    if out.symlink_metadata().is_err() {
        replace(out, &genesis_to_toml(&genesis))?;
    } else if earlier.is_none_or(|earlier| earlier.digest() != genesis.digest()) {
        let taken =
            format!("{} already exists; move it away or choose another path", out.display());
        return Err(Kind::Setup.because(taken).into());
    }
    if is_not_a_validator(home, &genesis) {
        warn(
            "this replica is no validator. It may alone hold the last blocks, so it must adopt \
             the file too, and the others must list it under [[peers]] until they have caught up",
        );
    }
    let (value, text) = summary(&genesis);
    cx.out.result(&value, || {
        format!("{text}\nSend {} to the others, and compare this digest with them.", out.display())
    })
}

fn is_not_a_validator(home: &Home, genesis: &Genesis) -> bool {
    read_key(&home.key()).is_ok_and(|key| genesis.committee.index_of(&key.public()).is_none())
}

fn adopt(cx: &Context, home: &Home, genesis: &Genesis, discard: bool) -> Result<()> {
    let adopter = Adopter::prepare(home, genesis)?;
    let (mut value, mut text) = summary(genesis);
    value["given_up"] = json!(adopter.given_up());
    if !adopter.given_up().is_empty() {
        note(format!("Adopting this file gives up {}", describe_given_up(adopter.given_up())));
        if !discard {
            let is_unproved = |block: &GivenUp| block.backing == Backing::OwnVote;
            let remedy = if adopter.given_up().iter().all(is_unproved) {
                "it can be kept only once a third of the weight has run together and backed it; do \
                 that and draft the file again"
            } else {
                "draft the file from the replica that has most"
            };
            let refusal = Kind::Refused.because(format!(
                "nothing was changed, since this replica would give up {} blocks; {remedy}, or add --discard",
                adopter.given_up().len()
            ));
            return Err(refusal.with_result(value).into());
        }
    }
    let set_aside = adopter.adopt()?.map(|path| path.display().to_string());
    if is_not_a_validator(home, genesis) {
        warn("this replica is no validator, so it follows only if the others list it as a peer");
    }
    if let Some(path) = &set_aside {
        text += &format!("\nThe chain as it was is in {path}.");
    }
    value["set_aside"] = json!(set_aside);
    text += "\nStart the replica, and give clients the new file. If this key has run under that \
             file before, in a home that is lost, start it with --rejoin.";
    cx.out.result(&value, || text)
}

/// What the genesis of a recovery says, as JSON and as text.
pub fn summary(genesis: &Genesis) -> (Value, String) {
    let epoch = genesis.first_epoch().present();
    let digest = genesis.digest();
    let validators = epoch.committee.validators();
    let value = json!({
        "digest": digest,
        "height": epoch.root.height,
        "block": epoch.root.digest(),
        "epoch": epoch.number,
        "validators": validators,
    });
    let text = format!(
        "genesis {digest}\nThe chain goes on after block {}, in epoch {}.\n{}\nparameters: {}",
        epoch.root.height,
        epoch.number,
        list_validators(validators),
        json!(epoch.parameters)
    );
    (value, text)
}

/// The end of a sentence, and a table.
pub fn describe_given_up(blocks: &[GivenUp]) -> String {
    let rows = blocks.iter().take(LISTED_BLOCKS).map(|block| {
        [
            block.height.to_string(),
            state(block.backing).into(),
            or_dash(block.transactions),
            block.block.to_string(),
        ]
    });
    let mut text = format!(
        "{} blocks, with {} transactions that it holds:\n{}",
        blocks.len(),
        blocks.iter().filter_map(|block| block.transactions).sum::<u64>(),
        table(["height", "state", "transactions", "block"], rows)
    );
    if let Some(last) = blocks.last().filter(|_| blocks.len() > LISTED_BLOCKS) {
        text += &format!("\nand so on, up to height {}", last.height);
    }
    text
}
