//! The rules of one process, as a machine whose every step is one read, write, add or flip.
//!
//! Real threads, the adversary and the model checker all drive this.

use crate::{
    Error,
    coin::Toss,
    memory::Memory,
    register::{Register, Round},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Process {
    index: usize,
    /// What it has last written.
    own: Register,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    Writing(Register),
    Scanning(Scan),
    Tossing(Toss),
    Decided(bool),
}

/// All that the rules ask of the registers that a scan has read so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scan {
    next: usize,
    /// The highest round, with the preference on which its entries agree, if they do.
    leaders: Register,
    /// An entry of the scanner's round, or of the one before, lacks the scanner's preference.
    has_rival: bool,
}

impl Scan {
    fn note(&mut self, entry: Register, own: Register) {
        self.next += 1;
        if entry.round > self.leaders.round {
            self.leaders = entry;
        } else if entry.round == self.leaders.round && entry.preference != self.leaders.preference {
            self.leaders.preference = None;
        }
        // A register that is unwritten has round 0, and so is a rival in round 1.
        let is_near = entry.round.0 + 1 >= own.round.0;
        if is_near && entry.preference != own.preference {
            self.has_rival = true;
        }
    }
}

impl Process {
    /// R1
    pub fn new(index: usize, input: bool) -> Self {
        let first = Register { round: Round::FIRST, preference: Some(input) };
        Self { index, own: Register::default(), phase: Phase::Writing(first) }
    }

    pub fn round(&self) -> Round {
        self.own.round
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn decision(&self) -> Option<bool> {
        if let Phase::Decided(value) = self.phase { Some(value) } else { None }
    }

    /// `flip` is called if the step is a flip.
    pub fn step(
        &mut self,
        memory: &mut impl Memory,
        flip: impl FnOnce() -> bool,
    ) -> Result<(), Error> {
        self.phase = match self.phase {
            Phase::Writing(register) => {
                memory.write(self.index, register);
                self.own = register;
                Phase::Scanning(Scan::default())
            }
            Phase::Scanning(mut scan) => {
                scan.note(memory.read(scan.next), self.own);
                let is_whole = scan.next == memory.shape().processes;
                if is_whole { self.after(scan)? } else { Phase::Scanning(scan) }
            }
            Phase::Tossing(toss) => self.toss(toss, memory, flip)?,
            Phase::Decided(_) => self.phase,
        };
        Ok(())
    }

    fn after(&self, scan: Scan) -> Result<Phase, Error> {
        // R2: decide. After a withdrawal there is no preference to decide.
        let is_leader = scan.leaders.round == self.own.round;
        if let Some(preference) = self.own.preference
            && is_leader
            && !scan.has_rival
        {
            return Ok(Phase::Decided(preference));
        }
        // R3, and R4 after its scan: follow.
        if let Some(agreed) = scan.leaders.preference {
            return self.advance(agreed);
        }
        // R4: withdraw.
        if self.own.preference.is_some() {
            return Ok(Phase::Writing(Register { preference: None, ..self.own }));
        }
        // R5: toss.
        Ok(Phase::Tossing(Toss::Flipping))
    }

    fn toss(
        &self,
        toss: Toss,
        memory: &mut impl Memory,
        flip: impl FnOnce() -> bool,
    ) -> Result<Phase, Error> {
        // Agreement does not depend on the coin, so past the last one a private flip will do.
        let Some(coin) = memory.shape().coin_of(self.own.round) else {
            return self.advance(flip());
        };
        match toss.step(memory, coin, flip) {
            Toss::Returned(value) => self.advance(value),
            toss => Ok(Phase::Tossing(toss)),
        }
    }

    fn advance(&self, value: bool) -> Result<Phase, Error> {
        Ok(Phase::Writing(Register { round: self.own.round.next()?, preference: Some(value) }))
    }
}
