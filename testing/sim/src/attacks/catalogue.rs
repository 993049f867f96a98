//! The attacks, by name.

use std::time::Duration;

use suprabft_chain::{MAX_BATCH_TRANSACTIONS, MAX_BLOCK_BATCHES, MAX_TRANSACTION_BYTES};

use suprabft_consensus::mempool::MAX_UNDELIVERED;

use crate::{action::Load, behaviour::Behaviour, sabotage::Tactic};

/// A batch, again and again.
#[derive(Clone, Copy)]
pub struct Stream {
    pub batch: Load,
    pub every: Duration,
}

/// Whose clients are measured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Validators,
    /// An observer that starts late, and has to catch up.
    Latecomer,
}

/// What each of the faulty validators does.
pub struct Attack {
    pub name: &'static str,
    pub tactics: &'static [Tactic],
    pub behaviours: &'static [Behaviour],
    pub stream: Option<Stream>,
    pub audience: Audience,
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

const ONE_BYTE_EACH: Load = Load { transactions: MAX_BATCH_TRANSACTIONS as u32, bytes_each: 1 };
/// Enough for every block to have one.
const TRICKLE: Stream =
    Stream { batch: Load { transactions: 1, bytes_each: 512 }, every: millis(20) };
const SOME_DUST: Stream = Stream { batch: ONE_BYTE_EACH, every: millis(200) };
/// These two fill the attacker's links.
const ALL_DUST: Stream = Stream { batch: ONE_BYTE_EACH, every: millis(7) };
const LARGEST: Stream = Stream {
    batch: Load { transactions: 2, bytes_each: MAX_TRANSACTION_BYTES as u32 - 4 },
    every: millis(170),
};

/// Just before the round timer fires.
const VERY_LATE: Tactic = Tactic::ProposeLate(millis(900));
/// As many batches of [`ONE_BYTE_EACH`] as a block may hold and still get votes.
const FITTING_DUST: usize = MAX_UNDELIVERED as usize / MAX_BATCH_TRANSACTIONS;
/// As many as the default `max_block_bytes` allows.
const MOST_DUST: usize = 200;

const fn attack(name: &'static str, tactics: &'static [Tactic], stream: Option<Stream>) -> Attack {
    Attack { name, tactics, behaviours: &[], stream, audience: Audience::Validators }
}

pub const ATTACKS: &[Attack] = &[
    attack("late-leader", &[VERY_LATE], None),
    attack("slightly-late-leader", &[Tactic::ProposeLate(millis(60))], None),
    attack("late-when-trusted", &[VERY_LATE, Tactic::LieLow], None),
    attack("hidden-block", &[Tactic::HideBlocks], None),
    attack("withheld-votes", &[Tactic::Abstain], None),
    attack("relisted-batches", &[Tactic::Relist(MAX_BLOCK_BATCHES)], Some(SOME_DUST)),
    attack("relisted-within-limit", &[Tactic::Relist(FITTING_DUST)], Some(SOME_DUST)),
    attack("largest-batches", &[], Some(LARGEST)),
    attack("tiny-transactions", &[], Some(ALL_DUST)),
    attack("stuffed-blocks", &[Tactic::Stuff(FITTING_DUST)], Some(ALL_DUST)),
    attack("overstuffed-blocks", &[Tactic::Stuff(MOST_DUST)], Some(ALL_DUST)),
    attack("hoarded-batches", &[Tactic::Hoard], Some(TRICKLE)),
    attack("hoarded-when-trusted", &[Tactic::Hoard, Tactic::LieLow], Some(TRICKLE)),
    attack("hoarded-large-batches", &[Tactic::Hoard, Tactic::Vouch], Some(LARGEST)),
    attack("backdated-hoard", &[Tactic::Hoard, Tactic::Backdate], Some(TRICKLE)),
    attack(
        "backdated-starving",
        &[Tactic::StarveOne, Tactic::Abstain, Tactic::Backdate],
        Some(TRICKLE),
    ),
    attack("late-batches", &[Tactic::ShareLate(millis(90))], Some(TRICKLE)),
    attack("starved-voters", &[Tactic::Starve, Tactic::Abstain, Tactic::Vouch], Some(TRICKLE)),
    attack("one-starved-voter", &[Tactic::StarveOne, Tactic::Abstain], Some(TRICKLE)),
    attack(
        "framed-authors",
        &[Tactic::Beg, Tactic::Hoard, Tactic::Abstain, Tactic::Deny],
        Some(TRICKLE),
    ),
    Attack {
        behaviours: &[Behaviour::UnderstateLock, Behaviour::Dissent],
        ..attack("framed-leaders", &[Tactic::Abstain, Tactic::HideBlocks], None)
    },
    attack(
        "combined",
        &[
            Tactic::ProposeLate(millis(120)),
            Tactic::Starve,
            Tactic::Abstain,
            Tactic::Beg,
            Tactic::ServeSlowly,
        ],
        Some(TRICKLE),
    ),
    Attack { audience: Audience::Latecomer, ..attack("slow-server", &[Tactic::ServeSlowly], None) },
    Attack { audience: Audience::Latecomer, ..attack("padded-segments", &[Tactic::Pad], None) },
];

/// Pactus misses the target under these too, at 10 validators. Its rounds then take so long that
/// one block in each cannot carry the load.
pub const UNDEFENDED_BY_PACTUS: &[&str] = &["combined"];

/// These miss the target. The validators that they starve are too few to be trusted, are needed
/// for each quorum, and must fetch about as much as their links have room for.
pub const UNDEFENDED: &[Attack] = &[
    attack(
        "voters-starved-of-large-batches",
        &[Tactic::Starve, Tactic::Abstain, Tactic::Vouch],
        Some(LARGEST),
    ),
    attack(
        "one-voter-starved-of-large-batches",
        &[Tactic::StarveOne, Tactic::Abstain],
        Some(LARGEST),
    ),
];
