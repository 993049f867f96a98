"""The shortcuts that `docs/pactus.md` warns of. Each name begins with "pactus"."""

from mutant import (
    PACTUS_MODEL,
    PACTUS_MODEL_OF_FIVE,
    PACTUS_RECOVERY,
    PACTUS_SIMULATOR,
    PACTUS_STORIES,
    Edit,
    Mutant,
)

CERTIFICATE = "chain/src/pactus/certificate.rs"
JUSTIFICATION = "consensus/src/pactus/justification.rs"
CHECKER = "testing/sim/src/pactus/checker.rs"
SAFETY = "consensus/src/pactus/safety.rs"
TALLY = "consensus/src/pactus/tally.rs"
VERIFY = "consensus/src/pactus/verify.rs"
VOTE = "consensus/src/pactus/vote.rs"
VOTER = "consensus/src/pactus/voter.rs"

ENOUGH_DISSENT = "committee.weigh(dissenters) >= committee.weak_quorum()"
IS_DISSENT = "is_for_rival || choice == Choice::PreVoteChange(Step::FIRST)"
MAY_BACK = "Cast::Back(..) => true,"
RESTART = "Self { index, epoch, signer, state, has_seen_dissent: false, is_paused: false }"
COMMITS = "matches!(self, Self::Unanimous | Self::Keeps(_))"
BACK_TWICE = (
    SAFETY,
    "!self.state.has_cast(",
    "matches!(cast, Cast::Back(..)) || !self.state.has_cast(",
)


def fork(name: str, *edits: Edit) -> Mutant:
    return Mutant(f"pactus: {name}", PACTUS_MODEL, list(edits))


def story(name: str, *edits: Edit) -> Mutant:
    return Mutant(f"pactus: {name}", PACTUS_STORIES, list(edits))


def forgetting(name: str, act: str) -> Mutant:
    forget = f"let mut state = state; state.votes.retain(|it| it.choice().act() != Act::{act});"
    return fork(f"forget a {name} on restart", (SAFETY, RESTART, f"{forget} {RESTART}"))


MUTANTS = [
    story(
        "pre-vote Change as the published rules do",
        (SAFETY, IS_DISSENT, "matches!(choice.act(), Act::Precommit | Act::PreVote)"),
        (SAFETY, ENOUGH_DISSENT, "committee.weigh(dissenters) >= committee.quorum()"),
        # Or the oracle would stop the run before the fork.
        (CHECKER, "=> self.is_free_to_change(index, membership)", "=> true"),
    ),
    fork("precommit after pre-voting", (SAFETY, "state.latest(Act::PreVote).is_none() && ", "")),
    fork(
        "count Backs as precommits",
        (
            VOTE,
            "Self::Back(header, _) => Choice::Back",
            "Self::Back(header, _) => Choice::Precommit",
        ),
        BACK_TWICE,
    ),
    fork(
        "back twice",
        BACK_TWICE,
    ),
    fork(
        "back without a weak quorum",
        (JUSTIFICATION, "self.weigh(precommits) >= self.0.weak_quorum()", "true"),
    ),
    fork("change on the timer alone", (SAFETY, "|| self.has_seen_dissent)", "|| true)")),
    fork("change on one dissenter", (SAFETY, ENOUGH_DISSENT, "!dissenters.is_empty()")),
    fork(
        "keep on a quorum of precommits",
        (
            VERIFY,
            "verifier.signed_by_each(Statement::Ballot(slot.ballot(choice)), signatures)?;",
            "let check = |it| verifier.signed_by_each("
            "    Statement::Ballot(slot.ballot(it)), signatures);"
            "match choice {"
            "    Choice::Back(block) => check(choice).or(check(Choice::Precommit(block)))?,"
            "    _ => check(choice)?,"
            "}",
        ),
    ),
    fork(
        "pre-vote Change in a later step unjustified",
        (JUSTIFICATION, "=> self.leads_to(*step, earlier),", "=> true,"),
    ),
    fork(
        "pre-vote Keep in a later step without Abstains",
        (JUSTIFICATION, "&& self.leads_to(keep.step, &keep.abstains)", ""),
    ),
    fork(
        "change the round on pre-votes",
        (VERIFY, "Choice::MainVoteChange(change.step)", "Choice::PreVoteChange(change.step)"),
    ),
    fork(
        "commit on a quorum of precommits",
        (CERTIFICATE, "committee.total_weight()", "committee.quorum()"),
    ),
    fork("commit on a quorum of Backs", (CERTIFICATE, COMMITS, "self != Self::Precommits")),
    fork(
        "commit on a weak quorum of Keeps",
        (
            CERTIFICATE,
            "Self::Keeps(_) | Self::Backs =>",
            "Self::Keeps(_) => committee.weak_quorum(), Self::Backs =>",
        ),
    ),
    Mutant(
        "pactus: use 2f+1 and 3f+1 with five validators",
        PACTUS_MODEL_OF_FIVE,
        [
            (
                "chain/src/committee.rs",
                "self.total.0 * 2 / 3 + 1",
                "(self.total.0 - 1) / 3 * 2 + 1",
            ),
            (
                CERTIFICATE,
                "committee.total_weight()",
                "Weight((committee.total_weight().0 - 1) / 3 * 3 + 1)",
            ),
        ],
    ),
    forgetting("precommit", "Precommit"),
    forgetting("Back", "Back"),
    forgetting("pre-vote", "PreVote"),
    forgetting("main-vote", "MainVote"),
    story("never back", (SAFETY, MAY_BACK, "Cast::Back(..) => false,")),
    story(
        "take no precommits from a Back",
        (
            TALLY,
            "self.add_attached(*slot, attached);",
            "if !matches!(cast, Cast::Back(..)) { self.add_attached(*slot, attached); }",
        ),
    ),
    story("count only Change as dissent", (SAFETY, "is_for_rival || ", "")),
    story(
        "never back after pre-voting",
        (SAFETY, MAY_BACK, "Cast::Back(..) => state.latest(Act::PreVote).is_none(),"),
    ),
    story(
        "never back against a precommit",
        (
            SAFETY,
            MAY_BACK,
            "Cast::Back(it, _) => state.precommitted().is_none_or(|own| own == it),",
        ),
    ),
    story(
        "ignore the coordinator",
        (VOTER, "if self.safety.validator_index() == Some(coordinator) {", "if true {"),
        (VOTER, "Some(cast.choice()) == led", "false"),
    ),
    story(
        "abstain without waiting",
        (
            VOTER,
            "? + self.timing.step_timeout(step)",
            "? + Duration::from_secs((step.0 == 0).into())",
        ),
    ),
    story(
        "leave a step without its main-vote",
        (SAFETY, "self.record_and_sign(change)", "None"),
    ),
    Mutant(
        "pactus: never repeat a vote",
        PACTUS_SIMULATOR,
        [("consensus/src/pactus/machine.rs", "self.sent.push(vote.clone());", "")],
    ),
    Mutant(
        "pactus: give up a precommitted block in a recovery without a word",
        PACTUS_RECOVERY,
        [("consensus/src/pactus/state.rs", "else { self.precommitted() }", "else { None }")],
    ),
]
