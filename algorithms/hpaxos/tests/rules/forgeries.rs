//! What a liar may send, and what may be passed off as a decision.

use suprabft_crypto::codec::Codec;
use suprabft_hpaxos::{
    Decision, Error, MAX_DATA_BYTES, Outcome,
    internal::{
        AcceptorId, Ballot, Body, Certificate, Content, InstanceName, LearnerId, MAX_MESSAGE_BYTES,
        Message, PartyId, Promise, Proposal, Refusal, Signed, Stage as VoteStage, Value, Vote,
        Wish,
    },
};

use crate::{
    cast::{CAUTIOUS_AND_BOLD, CLASSIC, Cast, acceptors, instance},
    stage::{FIRST_BALLOT, Stage},
};

const X: LearnerId = LearnerId(0);
const LEADER: AcceptorId = AcceptorId(0);
const EARLIER: Ballot = Ballot(FIRST_BALLOT.0 - 1);

fn vote(stage: u8, ballot: Ballot, value: &Value) -> Vote {
    Vote { learner: X, stage: VoteStage(stage), ballot, value: value.digest() }
}

/// A sound proposal of v for x, which b has locked in an earlier ballot.
struct Forgery {
    cast: Cast,
    name: InstanceName,
    w: Value,
    sender: AcceptorId,
    proposal: Proposal,
}

impl Forgery {
    fn promise(&self, signer: u8, ballot: Ballot, locks: &[Vote]) -> Signed<Promise> {
        self.cast.sign(AcceptorId(signer), &self.name, Promise { ballot, locks: locks.to_vec() })
    }

    /// The leader lists a lock on w, and proposes that with whatever `signers` can certify.
    fn list_rival(&mut self, lock: Vote, signers: &str) {
        self.proposal.promises[0] = self.promise(0, FIRST_BALLOT, &[lock]);
        self.proposal.value = self.w.clone();
        self.proposal.certificate =
            Some(self.cast.certify(&self.name, lock, &self.w, acceptors(signers)));
    }
}

type Forge = fn(&mut Forgery);

fn is_echoed(forge: Forge) -> bool {
    let mut stage = Stage::new(4, CAUTIOUS_AND_BOLD);
    let (cast, name) = (stage.cast.clone(), instance("forged"));
    let (v, w) = (cast.data(0, &name, "v"), cast.data(1, &name, "w"));
    let lock = vote(1, EARLIER, &v);
    let certificate = Some(cast.certify(&name, lock, &v, acceptors("abc")));
    let proposal =
        Proposal { ballot: FIRST_BALLOT, learner: X, value: v, promises: Vec::new(), certificate };
    let mut forgery = Forgery { cast, name, w, sender: LEADER, proposal };
    for (signer, locks) in [(0, &[][..]), (1, &[lock]), (2, &[])] {
        forgery.proposal.promises.push(forgery.promise(signer, FIRST_BALLOT, locks));
    }
    forge(&mut forgery);

    let Forgery { cast, name, sender, proposal, .. } = forgery;
    let body = Body::Proposal(cast.sign(sender, &name, proposal));
    stage.deliver(sender, AcceptorId(3), Message { instance: name, body });
    stage.in_flight.iter().any(|(.., message)| matches!(message.body, Body::Vote(_)))
}

#[test]
fn only_a_proposal_that_its_promises_and_certificate_allow_is_echoed() {
    assert!(is_echoed(|_| {}));
    assert!(is_echoed(|it| it.list_rival(vote(1, EARLIER, &it.w), "abc")), "a tie");
    assert!(is_echoed(|it| it.list_rival(vote(2, Ballot(1), &it.w), "abc")), "a later stage");

    let forgeries: [(&str, Forge); 15] = [
        ("not the leader", |it| it.sender = AcceptorId(1)),
        ("no such learner", |it| it.proposal.learner = LearnerId(200)),
        ("another value", |it| it.proposal.value = it.w.clone()),
        ("no certificate", |it| it.proposal.certificate = None),
        ("too few promises", |it| it.proposal.promises.truncate(2)),
        ("one promise twice", |it| it.proposal.promises[2] = it.proposal.promises[1].clone()),
        ("a stranger's promise", |it| it.proposal.promises[2].signer = AcceptorId(200)),
        ("an old promise", |it| it.proposal.promises[2] = it.promise(2, EARLIER, &[])),
        ("a lock struck out", |it| it.proposal.promises[1].statement.locks.clear()),
        ("an older lock", |it| it.list_rival(vote(1, Ballot(1), &it.w), "abc")),
        ("a lock without a quorum", |it| it.list_rival(vote(2, EARLIER, &it.w), "ab")),
        ("a lock of this ballot", |it| it.list_rival(vote(1, FIRST_BALLOT, &it.w), "abc")),
        ("a lock past the depth", |it| {
            it.proposal.promises[0] = it.promise(0, FIRST_BALLOT, &[vote(3, EARLIER, &it.w)]);
        }),
        ("a lock listed twice", |it| {
            it.proposal.promises[0] = it.promise(0, FIRST_BALLOT, &[vote(1, Ballot(1), &it.w); 2]);
        }),
        ("a value of another instance", |it| {
            it.w = it.cast.data(0, &instance("another"), "w");
            it.list_rival(vote(2, EARLIER, &it.w), "abc");
        }),
    ];
    for (name, forge) in forgeries {
        assert!(!is_echoed(forge), "violation: it echoes a proposal with {name}");
    }
}

#[test]
fn a_leader_drops_a_promise_whose_certificate_fails_and_decides_without_it() {
    let mut stage = Stage::new(4, CLASSIC);
    let (name, liar) = (instance("forged"), AcceptorId(3));
    let (v, w) = (stage.cast.data(0, &name, "v"), stage.cast.data(1, &name, "w"));
    stage.propose(acceptors("abc"), &name, &v);
    let lock = stage.cast.certify(&name, vote(1, EARLIER, &w), &w, acceptors("d"));
    let promise = Promise { ballot: FIRST_BALLOT, locks: vec![lock.vote] };
    let body = Body::Promise(stage.cast.sign(liar, &name, promise), vec![lock]);
    stage.deliver(liar, LEADER, Message { instance: name.clone(), body });
    stage.settle_among(acceptors("abc"));
    assert_eq!(stage.deciders(&name, 0, &v), acceptors("abc"), "violation: a stall");
}

#[test]
fn a_liar_cannot_use_up_the_place_of_anothers_vote() {
    let mut stage = Stage::new(4, CLASSIC);
    let (name, liar) = (instance("forged"), AcceptorId(3));
    let v = stage.cast.data(0, &name, "v");
    stage.propose(acceptors("abc"), &name, &v);
    let signed = stage.cast.sign(liar, &name, vote(1, FIRST_BALLOT, &v));
    let body = Body::Vote(Signed { signer: AcceptorId(1), ..signed });
    stage.deliver(liar, LEADER, Message { instance: name.clone(), body });
    stage.settle_among(acceptors("abc"));
    assert_eq!(stage.deciders(&name, 0, &v), acceptors("abc"), "violation: a stall");
}

#[test]
fn a_commit_needs_every_partys_consent_to_that_instance() {
    let mut stage = Stage::new(4, &format!("values = 'atomic-commit'\n{CLASSIC}"));
    let (cast, name) = (stage.cast.clone(), instance("order"));
    let [of_p, of_q] = [0, 1].map(|party| cast.wish(party, &name, &Wish::Commit));
    for content in [
        Content::Commit(vec![]),
        Content::Commit(vec![of_p]),
        Content::Commit(vec![of_p, of_p]),
        Content::Commit(vec![of_p, cast.wish(1, &instance("another"), &Wish::Commit)]),
        Content::Commit(vec![of_p, cast.wish(1, &name, &Wish::Abort)]),
        Content::Abort(PartyId(1), of_q),
        Content::Abort(PartyId(9), of_q),
        Content::Data(PartyId(0), "v".into(), cast.wish(0, &name, &Wish::Data("v".into()))),
    ] {
        let refusal = stage.propose(stage.all(), &name, &Value::new(content));
        assert!(matches!(refusal, Some(Refusal::Unacceptable(_))) && stage.in_flight.is_empty());
    }
    let commit = Value::new(Content::Commit(vec![of_p, of_q]));
    assert_eq!(stage.propose(stage.all(), &name, &commit), None);
}

#[test]
fn a_proof_holds_only_whole_and_under_its_own_trust_file() {
    let cast = Cast::try_new(4, CAUTIOUS_AND_BOLD, true).unwrap();
    let name = instance("proved");
    let v = cast.data(0, &name, "v");
    let proof = |stage, signers| {
        let certificate = cast.certify(&name, vote(stage, EARLIER, &v), &v, acceptors(signers));
        (name.clone(), certificate).encode()
    };
    let whole = proof(3, "abd");
    let decision = Decision::verify(&cast.trust, &whole).unwrap();
    assert_eq!((&*decision.learner, &decision.outcome), ("x", &Outcome::Data("v".into())));

    let mut forged =
        vec![proof(2, "abd"), proof(4, "abd"), proof(3, "ab"), [&whole[..], &[0]].concat()];
    for at in 0..whole.len() {
        forged.push(whole[..at].to_vec());
        forged.push(whole.clone());
        forged.last_mut().unwrap()[at] ^= 1 << (at % 8);
    }
    for proof in forged {
        assert!(matches!(Decision::verify(&cast.trust, &proof), Err(Error::InvalidProof(_))));
    }
    let other =
        Cast::try_new(4, &format!("ballot_time = '1s'\n{CAUTIOUS_AND_BOLD}"), true).unwrap();
    assert!(Decision::verify(&other.trust, &whole).is_err());

    assert_eq!(Decision::verify_json(&cast.trust, &decision.to_json()).as_ref(), Ok(&decision));
    for field in ["instance", "learner", "value", "text", "party", "ballot", "proof"] {
        let mut object = decision.to_json();
        object[field] = "77".into();
        assert!(Decision::verify_json(&cast.trust, &object).is_err(), "{field}");
    }
}

#[test]
fn the_largest_promise_fits_a_message_and_no_larger_value_is_taken() {
    let mut stage = Stage::new(4, CLASSIC);
    let name = instance(&"n".repeat(64));
    let largest = stage.cast.data(0, &name, &"v".repeat(MAX_DATA_BYTES));
    let larger = stage.cast.data(0, &name, &"v".repeat(MAX_DATA_BYTES + 1));
    assert!(stage.propose(stage.all(), &name, &larger).is_some());
    assert_eq!(stage.propose(stage.all(), &name, &largest), None);

    let lock = vote(1, EARLIER, &largest);
    let promise =
        stage.cast.sign(LEADER, &name, Promise { ballot: FIRST_BALLOT, locks: vec![lock; 43] });
    let signatures = vec![(LEADER, promise.signature); 16];
    let certificates = vec![Certificate { vote: lock, value: largest, signatures }; 43];
    let message = Message { instance: name, body: Body::Promise(promise, certificates) };
    assert!(message.encode().len() < MAX_MESSAGE_BYTES);
}
