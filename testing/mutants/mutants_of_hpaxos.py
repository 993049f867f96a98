"""The shortcuts that `docs/hpaxos.md` warns of. Each name begins with "hpaxos"."""

from mutant import HPAXOS_MODEL, HPAXOS_SCRIPTED, HPAXOS_SIMULATOR, Edit, Mutant

ACCEPTOR = "algorithms/hpaxos/src/rules/acceptor.rs"
CHOICE = "algorithms/hpaxos/src/rules/choice.rs"
INSTANCE = "algorithms/hpaxos/src/rules/instance.rs"
LEADER = "algorithms/hpaxos/src/rules/leader.rs"
VERIFY = "algorithms/hpaxos/src/rules/verify.rs"
VOTER = "algorithms/hpaxos/src/rules/voter.rs"

EACH_GROUP = "for (stage, group) in trust.groups_of(learner).rev() {"
IS_IN_GROUP = "lock.stage == stage && group.contains(lock.learner)"
ECHO = "Some(Vote { learner, stage: Stage::ECHO, ballot, value: value.digest() })"
READ_BACK = "Ok(Self { ballot, echoed, locks })"

# A promise lists its sender's last echo for each learner, as a lock of stage 0.
PUBLISHED_RULE: list[Edit] = [
    (
        VOTER,
        ECHO,
        """let vote = Vote { learner, stage: Stage(0), ballot, value: value.digest() };
        let echo = Certificate { vote, value: value.clone(), signatures: Vec::new() };
        self.locks.insert((learner, Stage(0)), echo);"""
        + ECHO,
    ),
    (VERIFY, "for lock in locks {", "for lock in locks.iter().filter(|it| it.stage != Stage(0)) {"),
    (
        VERIFY,
        "certificates.iter().try_for_each(",
        "certificates.iter().filter(|it| it.vote.stage != Stage(0)).try_for_each(",
    ),
    (
        LEADER,
        "    let promises: Vec<_> = promises.values().map(|(promise, _)| &promise.statement)",
        """let statements: Vec<_> = promises.values().map(|it| &it.0.statement).collect();
        if let Allowed::Locked(locks) = choose(trust, learner, &statements) {
            let is_echo = |it: &super::Vote| it.stage.0 == 0
                && (it.learner, it.value) == (learner, locks[0].value)
                && it.ballot >= locks[0].ballot;
            let echoers = promises.iter().filter(|it| it.1.0.statement.locks.iter().any(is_echo));
            if !trust.is_quorum(learner, echoers.map(|it| *it.0).collect()) {
                return None;
            }
        }
        let promises: Vec<_> = promises.values().map(|(promise, _)| &promise.statement)""",
    ),
]

YIELDS_TO_FEW: Edit = (
    CHOICE,
    EACH_GROUP,
    """let listed = promises.iter().flat_map(|promise| &promise.locks).copied();
    let all: Vec<Vote> = listed.filter(|lock| lock.stage.0 == 1).collect();
    let yields = |lock: &Vote| all.iter().any(|later| {
        later.ballot > lock.ballot && [lock.learner, learner].contains(&later.learner)
    });
    let mut firm: Vec<Vote> = all.iter().copied().filter(|lock| !yields(lock)).collect();
    if let Some(&first) = firm.first() {
        if firm.iter().any(|lock| lock.value != first.value) {
            firm.clear();
        }
        return Allowed::Locked(firm);
    }"""
    + EACH_GROUP,
)

VOTES_IN_OLD_BALLOTS: list[Edit] = [
    (INSTANCE, "!(present..=present.next()).contains(&ballot)", "ballot > present.next()"),
    (INSTANCE, "self.heard.retain(|heard, _| *heard >= ballot);", ""),
    (
        INSTANCE,
        "self.heard.get_mut(&voter.ballot())?.take_certificate(scope, &known)",
        """let mut so_far = self.heard.range_mut(..=voter.ballot());
        so_far.find_map(|(_, heard)| heard.take_certificate(scope, &known))""",
    ),
    (VOTER, "vote.ballot != self.ballot || !is_first", "!is_first"),
]


def simulated(name: str, *edits: Edit) -> Mutant:
    return Mutant(f"hpaxos: {name}", HPAXOS_SIMULATOR, list(edits))


def explored(name: str, *edits: Edit) -> Mutant:
    return Mutant(f"hpaxos: {name}", HPAXOS_MODEL, list(edits))


def scripted(name: str, *edits: Edit) -> Mutant:
    return Mutant(f"hpaxos: {name}", HPAXOS_SCRIPTED, list(edits))


MUTANTS = [
    scripted("the published rule, in the story of its stall", *PUBLISHED_RULE),
    simulated("the published rule", *PUBLISHED_RULE),
    simulated("any learner's highest certificate wins", (CHOICE, IS_IN_GROUP, "true")),
    explored("a lock yields only to its own or the choosing learner's", YIELDS_TO_FEW),
    simulated(
        "forget locks on restart",
        (VOTER, READ_BACK, f"let mut locks: BTreeMap<_, _> = locks; locks.clear(); {READ_BACK}"),
    ),
    simulated(
        "forget the echo on restart",
        (VOTER, READ_BACK, f"let mut echoed: Option<Value> = echoed; echoed.take(); {READ_BACK}"),
    ),
    simulated("vote in old ballots", *VOTES_IN_OLD_BALLOTS),
    simulated("reverse R2", (CHOICE, "trust.groups_of(learner).rev()", "trust.groups_of(learner)")),
    simulated("let the lowest ballot win", (CHOICE, "lock.ballot).max()", "lock.ballot).min()")),
    simulated(
        "ignore other learners' locks",
        (CHOICE, IS_IN_GROUP, "lock.stage == stage && lock.learner == learner"),
    ),
    explored(
        "echo two values in a ballot",
        (VOTER, "ballot != self.ballot || has_echoed_another", "ballot != self.ballot"),
    ),
    simulated(
        "trust a proposal's certificate",
        (VERIFY, "        check_certificate(scope, certificate)?;\n", ""),
    ),
    simulated(
        "vote before the sync",
        (
            INSTANCE,
            "self.is_changed = true;\n        self.broadcast(",
            "self.broadcast(",
        ),
    ),
    scripted(
        "open a finished instance again",
        (ACCEPTOR, "contains_key(name) && archive.proofs(name)?.is_empty()", "contains_key(name)"),
    ),
]
