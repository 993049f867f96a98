//! What a stopped replica can offer to a recovery.

use suprabft_chain::{Archive, EpochInfo, Genesis, Height, Kept, Salvage, Validator};
use suprabft_consensus::VotingState;
use suprabft_files::{check_recovery, read_genesis};

use super::folders::Turn;
use crate::{
    Error,
    runtime::clock::wall_clock,
    setup::{home::Home, opening::open_store},
};

pub struct Offer {
    pub genesis: Genesis,
    /// The latest that the replica knows of.
    pub epoch: EpochInfo,
    pub salvage: Salvage,
    /// It has pruned the blocks below this height.
    pub earliest: Height,
}

pub fn salvage(home: &Home) -> Result<Offer, Error> {
    home.require_data()?;
    let genesis = read_genesis(&home.genesis())?;
    let _turn = Turn::take_stopped(home)?;
    let store = open_store(&home.data(), &genesis)?;
    let saved = store.load::<VotingState>()?;
    let salvage = Salvage::of(&genesis, &store, &saved)?;
    Ok(Offer { genesis, epoch: saved.epoch.present(), salvage, earliest: store.earliest() })
}

impl Offer {
    /// The genesis that keeps all of it, and whose committee is `validators`. The parameters stay.
    /// It takes the date of an `earlier` draft, so that it is the same if nothing else has changed.
    pub fn draft(
        &self,
        validators: Vec<Validator>,
        earlier: Option<&Genesis>,
    ) -> Result<Genesis, Error> {
        let earlier = earlier.and_then(|genesis| genesis.recovery.as_ref());
        let drafted = earlier.map_or_else(wall_clock, |recovery| recovery.kept.drafted);
        let kept = Kept { drafted, ..self.salvage.kept.clone() };
        check_recovery(&self.genesis, kept, validators, self.epoch.parameters)
            .map_err(|problem| Error::Setup(problem.to_string()))
    }
}
