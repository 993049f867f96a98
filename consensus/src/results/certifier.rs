//! Signing results, forming certificates, and finding out that they differ from our own.
//!
//! The rules have the numbers that `docs/results.md` gives them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use suprabft_chain::{Height, ResultCertificate, ResultHeader, Verifier};
use suprabft_crypto::{PublicKey, Signer};

use super::{message::Message, signatures::Signatures};
use crate::output::To;

/// How often the driver calls [`Certifier::tick`].
pub const TICK: Duration = Duration::from_millis(50);
/// A replica asks its peers each time that it has had no new certificate for so many ticks.
const TICKS_PER_REQUEST: u32 = 4;
/// The results of about so many blocks are in memory. A message about an older one costs a read, so
/// only a few of each peer's are handled between two ticks.
const RECENT_BLOCKS: u64 = 64;
const OLD_MESSAGES_PER_TICK: u32 = 4;

/// What this replica has stored.
pub trait OwnResults {
    /// That of a committed block which it has executed and not pruned.
    fn header(&self, height: Height) -> Option<ResultHeader>;

    /// For the epoch of a result of its own.
    fn verifier(&self, ours: &ResultHeader) -> Option<Verifier>;

    /// The highest that it has kept, up to `height`.
    fn certificate_up_to(&self, height: Height) -> Option<ResultCertificate>;
}

#[derive(Default)]
pub struct Effects {
    pub sends: Vec<(To, Message)>,
    /// For results of ours, in rising order. Once one is stored, all up to its height may be shown.
    pub certificates: Vec<ResultCertificate>,
    /// It proves that this replica has diverged. It is stored, so that a restart knows that too.
    pub conflict: Option<ResultCertificate>,
}

/// Validators with a third of the weight have another result than ours, so ours cannot be certified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dispute {
    /// The lowest that is known.
    pub height: Height,
    /// Those that agree with each other there.
    pub groups: Vec<Vec<PublicKey>>,
}

/// For the status.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub certified: Height,
    pub has_diverged: bool,
    pub dispute: Option<Dispute>,
    /// The peers whose results differ from ours, each with the lowest height at which that was seen.
    pub differing: BTreeMap<PublicKey, Height>,
    /// For how long a result has waited, with no new certificate.
    pub waiting_for: Duration,
    /// Those that have signed anything above the certified height.
    pub signers: BTreeSet<PublicKey>,
}

pub struct Certifier {
    signer: Arc<dyn Signer>,
    /// The last committed block that has been executed.
    executed: Height,
    certified: Height,
    signatures: Signatures,
    /// Certificates above `executed`, not yet checked: those from the disk, and one from each peer.
    early: Vec<(PublicKey, ResultCertificate)>,
    has_diverged: bool,
    dispute: Option<Dispute>,
    differing: BTreeMap<PublicKey, Height>,
    /// The peers that wait for a certificate, each with the height that it wants.
    waiting: BTreeMap<PublicKey, Height>,
    /// The peers whose request has had a signature since the last tick.
    answered: BTreeSet<PublicKey>,
    old_messages: BTreeMap<PublicKey, u32>,
    ticks_waited: u32,
    effects: Effects,
}

impl Certifier {
    /// The blocks up to `floor` need no certificate: they are pruned, or of version 1. The driver then
    /// passes each stored certificate to [`Self::restore`].
    pub fn new(signer: Arc<dyn Signer>, floor: Height, executed: Height) -> Self {
        Self {
            signer,
            executed,
            certified: floor,
            signatures: Signatures::default(),
            early: Vec::new(),
            has_diverged: false,
            dispute: None,
            differing: BTreeMap::new(),
            waiting: BTreeMap::new(),
            answered: BTreeSet::new(),
            old_messages: BTreeMap::new(),
            ticks_waited: 0,
            effects: Effects::default(),
        }
    }

    /// `certificate` is for a block that has committed.
    pub fn restore(&mut self, certificate: ResultCertificate, own: &impl OwnResults) {
        self.take_certificate(self.signer.public(), certificate, own);
    }

    /// The height of the highest restored certificate, until execution has reached it again.
    pub fn replaying_to(&self) -> Option<Height> {
        let me = self.signer.public();
        self.early.iter().filter(|(from, _)| *from == me).map(|(_, it)| it.header.height).max()
    }

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.effects)
    }

    pub fn certified(&self) -> Height {
        self.certified
    }

    pub fn has_diverged(&self) -> bool {
        self.has_diverged
    }

    pub fn report(&self) -> Report {
        Report {
            certified: self.certified,
            has_diverged: self.has_diverged,
            dispute: self.dispute.clone(),
            differing: self.differing.clone(),
            waiting_for: TICK * self.ticks_waited,
            signers: self.signatures.signers().collect(),
        }
    }

    /// R2. A block that clients wait for has been executed before its commit.
    pub fn on_speculated(&mut self, ours: &ResultHeader, own: &impl OwnResults) {
        self.announce(ours, own);
    }

    /// The next committed block has been executed. It `is_awaited` if it has transactions or changes,
    /// and the replica is not catching up.
    pub fn on_executed(&mut self, ours: &ResultHeader, is_awaited: bool, own: &impl OwnResults) {
        self.executed = ours.height;
        let due = self.early.extract_if(.., |(_, it)| it.header.height <= ours.height);
        for (from, certificate) in Vec::from_iter(due) {
            self.take_certificate(from, certificate, own);
        }
        let is_signed = is_awaited && self.announce(ours, own);
        self.tally(ours, own);
        // An observer may be linked to too few validators to form certificates itself.
        if is_awaited && !is_signed && !self.has_diverged && self.certified < ours.height {
            self.request(ours.clone());
        }
    }

    /// The next committed block has been executed, and is of version 1.
    pub fn on_executed_without_result(&mut self, height: Height) {
        (self.executed, self.certified) = (height, height);
    }

    pub fn on_message(&mut self, from: PublicKey, message: Message, own: &impl OwnResults) {
        if message.header().height < self.executed.minus(RECENT_BLOCKS) {
            let handled = self.old_messages.entry(from).or_default();
            if *handled == OLD_MESSAGES_PER_TICK {
                return;
            }
            *handled += 1;
        }
        match message {
            Message::Signed(theirs, signature) => {
                let ours = self.compare(from, &theirs, own);
                if theirs.height > self.certified {
                    self.signatures.insert(from, theirs, signature, self.executed);
                    if let Some(ours) = ours {
                        self.tally(&ours, own);
                    }
                }
            }
            Message::Certificate(certificate) => {
                self.early.retain(|(sender, _)| *sender != from);
                self.take_certificate(from, certificate, own);
            }
            Message::Request(certified, theirs) => {
                self.compare(from, &theirs, own);
                self.answer(from, certified, theirs.height, own);
            }
        }
    }

    /// R2 for the tip, and R5.
    pub fn tick(&mut self, own: &impl OwnResults) {
        self.answered.clear();
        self.old_messages.clear();
        if self.certified >= self.executed {
            return;
        }
        self.ticks_waited = self.ticks_waited.saturating_add(1);
        let is_request_due = self.ticks_waited.is_multiple_of(TICKS_PER_REQUEST);
        // Every other request halves the range in which the results first differ.
        let height = match &self.dispute {
            Some(dispute) if self.ticks_waited % (2 * TICKS_PER_REQUEST) == TICKS_PER_REQUEST => {
                Height(self.certified.next().0.midpoint(dispute.height.0))
            }
            _ => self.executed,
        };
        let Some(ours) = self.own_header(height, own) else { return };
        if is_request_due {
            self.request(ours.clone());
        }
        self.announce(&ours, own);
        self.tally(&ours, own);
    }

    fn own_header(&self, height: Height, own: &impl OwnResults) -> Option<ResultHeader> {
        if height <= self.executed { own.header(height) } else { None }
    }

    /// R1. The only place that signs: a result of its own, as a validator of the block's epoch, and
    /// never after it has diverged. Nor does it sign while it executes certified blocks again: if all
    /// validators did that with a changed application, they would certify a second result.
    fn sign(&self, ours: &ResultHeader, own: &impl OwnResults) -> Option<Message> {
        let verifier = own.verifier(ours)?;
        let epoch = verifier.epoch();
        let is_validator = epoch.committee.index_of(&self.signer.public()).is_some();
        if self.has_diverged || !is_validator || epoch.is_past() || self.replaying_to().is_some() {
            return None;
        }
        Some(Message::Signed(ours.clone(), self.signer.sign(&epoch.signed_bytes(ours.statement()))))
    }

    /// Signs for all peers, unless that has been done. Returns whether the result is signed.
    fn announce(&mut self, ours: &ResultHeader, own: &impl OwnResults) -> bool {
        let me = self.signer.public();
        if self.signatures.of(&me, ours).is_some_and(|(signed, _)| signed == ours) {
            return true;
        }
        let Some(signed @ Message::Signed(_, signature)) = self.sign(ours, own) else {
            return false;
        };
        self.signatures.insert(me, ours.clone(), signature, self.executed);
        self.effects.sends.push((To::All, signed));
        true
    }

    fn request(&mut self, ours: ResultHeader) {
        self.signatures.note_request(ours.height);
        self.effects.sends.push((To::All, Message::Request(self.certified, ours)));
    }

    /// R6. `peer` has certificates up to `certified`, and has executed up to `wanted` at least.
    fn answer(
        &mut self,
        peer: PublicKey,
        certified: Height,
        wanted: Height,
        own: &impl OwnResults,
    ) {
        let mut covered = certified;
        if let Some(certificate) = own.certificate_up_to(wanted)
            && certificate.header.height > certified
        {
            covered = certificate.header.height;
            self.effects.sends.push((To::One(peer), Message::Certificate(certificate)));
        }
        if self.certified < wanted {
            self.waiting.insert(peer, wanted);
        }
        let height = wanted.min(self.executed);
        if height > covered
            && self.answered.insert(peer)
            && let Some(signed) = own.header(height).and_then(|ours| self.sign(&ours, own))
        {
            self.effects.sends.push((To::One(peer), signed));
        }
    }

    /// Notes whether `peer` agrees with us. Returns our result for that block, if we have one.
    fn compare(
        &mut self,
        peer: PublicKey,
        theirs: &ResultHeader,
        own: &impl OwnResults,
    ) -> Option<ResultHeader> {
        let ours = self.own_header(theirs.height, own).filter(|ours| ours.block == theirs.block)?;
        self.note_comparison(peer, ours.height, ours == *theirs);
        Some(ours)
    }

    /// Each header covers all earlier ones, so two replicas agree up to some height and on no later one.
    fn note_comparison(&mut self, peer: PublicKey, height: Height, is_same: bool) {
        if !is_same {
            let lowest = self.differing.entry(peer).or_insert(height);
            *lowest = height.min(*lowest);
        } else if self.differing.get(&peer).is_some_and(|lowest| *lowest <= height) {
            self.differing.remove(&peer);
        }
    }

    /// R3. Looks at the signatures for the committed block of `ours`.
    fn tally(&mut self, ours: &ResultHeader, own: &impl OwnResults) {
        let Some(verifier) = own.verifier(ours).filter(|_| ours.height > self.certified) else {
            return;
        };
        let groups = self.signatures.groups(ours, &verifier);
        let mut dissenters = Vec::new();
        for group in &groups {
            let is_ours = group.header == *ours;
            for signer in &group.signers {
                self.note_comparison(*signer, ours.height, is_ours);
            }
            if !is_ours {
                dissenters.extend(&group.signers);
            }
        }
        let committee = &verifier.epoch().committee;
        if committee.weigh_keys(dissenters) >= committee.weak_quorum() {
            self.note_dispute(ours.height, groups.iter().map(|it| it.signers.clone()).collect());
        }
        let certificate = groups.iter().find_map(|group| self.signatures.certify(group, &verifier));
        if let Some(certificate) = certificate {
            self.accept(certificate, ours);
        }
    }

    fn note_dispute(&mut self, height: Height, groups: Vec<Vec<PublicKey>>) {
        if self.dispute.as_ref().is_none_or(|known| height <= known.height) {
            self.dispute = Some(Dispute { height, groups });
        }
    }

    fn take_certificate(
        &mut self,
        from: PublicKey,
        certificate: ResultCertificate,
        own: &impl OwnResults,
    ) {
        let theirs = &certificate.header;
        if theirs.height > self.executed {
            self.early.push((from, certificate));
        } else if theirs.height > self.certified
            && let Some(ours) = own.header(theirs.height).filter(|ours| ours.block == theirs.block)
            && own.verifier(&ours).is_some_and(|verifier| certificate.verify(&verifier).is_ok())
        {
            self.accept(certificate, &ours);
        }
    }

    /// R4. `certificate` is valid, and for the committed block of `ours`.
    fn accept(&mut self, certificate: ResultCertificate, ours: &ResultHeader) {
        let height = ours.height;
        if certificate.header != *ours {
            if self.dispute.as_ref().is_none_or(|known| height < known.height) {
                self.note_dispute(height, Vec::new());
            }
            if !std::mem::replace(&mut self.has_diverged, true) {
                self.effects.conflict = Some(certificate);
            }
            return;
        }
        (self.certified, self.ticks_waited) = (height, 0);
        self.dispute.take_if(|dispute| dispute.height <= height);
        self.signatures.forget_up_to(height);
        for peer in self.waiting.keys() {
            self.effects.sends.push((To::One(*peer), Message::Certificate(certificate.clone())));
        }
        self.waiting.retain(|_, wanted| *wanted > height);
        self.effects.certificates.push(certificate);
    }
}
