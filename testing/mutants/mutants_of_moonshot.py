"""Shortcuts in the first engine, and in the parts that both engines share."""

from mutant import MODEL, SCRIPTED, SIMULATOR, Edit, Mutant

LEADER = "consensus/src/moonshot/leader.rs"
MACHINE = "consensus/src/moonshot/machine.rs"
REPLAY = "chain/src/replay.rs"
SAFETY = "consensus/src/moonshot/safety.rs"
SALVAGE = "chain/src/recovery/salvage.rs"
TALLY = "consensus/src/moonshot/tally.rs"
VOTER = "consensus/src/moonshot/voter.rs"
WANTS = "consensus/src/mempool/wants.rs"
RESTART = "let me = signer.public();"


def forgetting(fields: str) -> Edit:
    forgetful = f"let voting = VotingState {{ {fields}, ..voting }};"
    return (MACHINE, RESTART, f"{RESTART} {forgetful}")


MUTANTS = [
    Mutant(
        "count prepares of different kinds towards one QC",
        SIMULATOR,
        [
            (
                "chain/src/statement.rs",
                '"sign/prepare", &(context, (kind, block))',
                '"sign/prepare", &(context, block)',
            ),
            (
                TALLY,
                "let new = Exhibit::from(prepare);",
                "let (kind, new) = (Kind::Normal, Exhibit::from(prepare));",
            ),
            (TALLY, "prepare.kind == kind && ", ""),
        ],
    ),
    Mutant(
        "weaken R6.2 to timeout_round < r",
        MODEL,
        [(SAFETY, "self.timeout_round < round.minus(1) // R6.2", "self.timeout_round < round")],
    ),
    Mutant(
        "drop the optimistic clause of R7.3",
        MODEL,
        [(SAFETY, "&& optimistic.is_none_or(|early| early == header)", "")],
    ),
    Mutant(
        "allow a normal and a fallback prepare in one round",
        MODEL,
        [
            (SAFETY, "main.is_none() // R7.3", "main.is_none_or(|m| m.0 != Kind::Normal)"),
            (SAFETY, "main.is_none() // R8.4", "main.is_none_or(|m| m.0 != Kind::Fallback)"),
        ],
    ),
    Mutant("forget prepares on restart", SIMULATOR, [forgetting("prepared: Default::default()")]),
    Mutant(
        "drop R7.2 and R8.3",
        MODEL,
        [
            (SAFETY, "&& self.timeout_round < round // R7.2", ""),
            (SAFETY, "&& self.timeout_round < round // R8.3", ""),
        ],
    ),
    Mutant(
        "drop the lock-round comparison of R8.2",
        MODEL,
        [
            (SAFETY, "&& tc.qc.round() >= tc.highest_lock_round()", ""),
            (
                "consensus/src/moonshot/verify.rs",
                "tc.qc.round() >= tc.highest_lock_round()",
                "true",
            ),
        ],
    ),
    Mutant(
        "commit on a child of any round",
        MODEL,
        [("chain/src/moonshot/commit.rs", "&& self.round == parent.round.next()", "")],
    ),
    Mutant(
        "forget the lock on restart",
        SIMULATOR,
        [forgetting("lock: suprabft_chain::Qc::of_root(epoch)")],
    ),
    Mutant(
        "send before sync",
        SIMULATOR,
        [
            ("consensus/src/write.rs", "    held: Vec<M>,", "    pub held: Vec<M>,"),
            (
                "consensus/src/replica.rs",
                "std::mem::take(&mut self.effects)",
                "for vote in self.effects.write.held.clone() {"
                "    self.effects.sends.push((To::All, vote));"
                "}"
                "std::mem::take(&mut self.effects)",
            ),
        ],
    ),
    Mutant(
        "never repeat a timeout",
        SIMULATOR,
        [
            (
                "consensus/src/moonshot/repeater.rs",
                "for vote in &self.votes {",
                "for vote in self.votes.iter().filter(|v| !matches!(v, Message::Timeout(_))) {",
            )
        ],
    ),
    Mutant(
        "keep no proof of a commit far above the tip",
        SCRIPTED,
        [("consensus/src/mempool/tree.rs", " || self.proofs.is_empty()", "")],
    ),
    Mutant(
        "fetch single blocks although segments are to be had",
        SCRIPTED,
        [(WANTS, "if !by_segments {", "if true {")],
    ),
    Mutant(
        "rely on segments although nobody has them",
        SCRIPTED,
        [(WANTS, " && self.is_surely_overtaken()", "")],
    ),
    Mutant(
        "rely on segments on one peer's word",
        SCRIPTED,
        [(WANTS, ">= self.committee.weak_quorum()", "> Default::default()")],
    ),
    Mutant(
        "fetch a proposal's batches a window at a time",
        SCRIPTED,
        [("consensus/src/mempool/machine.rs", "for_vote(block)", "for_vote(block).take(128)")],
    ),
    Mutant(
        "take a proposal from whoever relays it",
        SCRIPTED,
        [(MACHINE, "if !is_relayed_proposal {", "if true {")],
    ),
    Mutant(
        "prepare on a QC above the lock",
        SCRIPTED,
        [(SAFETY, "qc.round() <= self.lock.round() && ", "")],
    ),
    Mutant(
        "never hold a repeat back",
        SCRIPTED,
        [(LEADER, "timed_out || leads_again", "true")],
    ),
    Mutant(
        "hold a repeat back after timing out the round before",
        SCRIPTED,
        [(LEADER, "timed_out || leads_again", "leads_again")],
    ),
    Mutant(
        "hold a repeat back when leading the next round too",
        SCRIPTED,
        [(LEADER, "timed_out || leads_again", "timed_out")],
    ),
    Mutant(
        "move a repeat's deadline into the past on timing out its round",
        SCRIPTED,
        [(LEADER, "timeout_round == self.round()", "timeout_round >= self.round()")],
    ),
    Mutant(
        "skip absent leaders at any depth",
        SCRIPTED,
        [(VOTER, " || !self.may_skip()", "")],
    ),
    Mutant(
        "skip blocks from the future at any depth",
        SCRIPTED,
        [(VOTER, "else if self.may_skip()", "else if true")],
    ),
    Mutant(
        "refuse the least step after a block from the future",
        SIMULATOR,
        [
            (
                "consensus/src/rounds/checks.rs",
                "if header.time == parent.time.next() {",
                "if false {",
            )
        ],
    ),
    Mutant(
        "keep no certified block in a recovery",
        SIMULATOR,
        [(SALVAGE, "if may_have_committed(&certificate.header) {", "if false {")],
    ),
    Mutant(
        "trust the certificate in a draft of a recovery",
        SIMULATOR,
        [("chain/src/kept.rs", "self.certificate.verify(verifier)", "Ok(())")],
    ),
    Mutant(
        "accept old proofs of blocks that were given up",
        SIMULATOR,
        [("chain/src/commit.rs", "!epoch.has_given_up(&self.header)", "true")],
    ),
    Mutant(
        "trust a snapshot on one validator's word",
        SIMULATOR,
        [("chain/src/snapshot/offers.rs", "< committee.weak_quorum()", "< crate::Weight(1)")],
    ),
    Mutant(
        "prune a batch that an uncommitted block lists again",
        SIMULATOR,
        [("consensus/src/mempool/machine.rs", "push(Record::KeepBatch(spared))", "reserve(0)")],
    ),
    Mutant(
        "deliver a batch that has expired",
        SIMULATOR,
        [(REPLAY, "sealed > self.windows.expired_until", "true")],
    ),
    Mutant(
        "deliver a batch in a block that is dated long before it",
        SIMULATOR,
        [(REPLAY, " && self.too_late.is_none_or(|late| sealed < late)", "")],
    ),
    Mutant(
        "take a retry however late it is",
        SIMULATOR,
        [("chain/src/sending.rs", "is_recent && !self.may_be_forgotten(epoch, clock)", "true")],
    ),
    Mutant(
        "let a longer window bring back a batch that had expired",
        SIMULATOR,
        [(REPLAY, "past.expired_until.max(time", "Timestamp(0).max(time")],
    ),
    Mutant(
        "let a longer window bring back what was forgotten",
        SIMULATOR,
        [(REPLAY, "past.forgotten_until.max(time.before(window))", "time.before(window)")],
    ),
]
