//! A trust file with the keys of everyone in it, and a disk in memory.

use std::{collections::BTreeMap, convert::Infallible, fmt::Write, path::Path, sync::Arc};

use suprabft_crypto::{Scheme, Signature, Signer, codec::Codec};
use suprabft_hpaxos::{
    Error, Trust,
    internal::{
        Acceptor, AcceptorId, Acceptors, Archive, Certificate, Content, Credentials, Id,
        InstanceName, PartyId, Record, Saved, Scope, Signed, Statement, Value, Vote, Wish,
    },
};

/// Acceptors are called a, b, c and so on.
pub fn letter(acceptor: AcceptorId) -> char {
    char::from(b'a' + acceptor.0)
}

pub fn acceptors(letters: &str) -> Acceptors {
    letters.bytes().map(|letter| AcceptorId(letter - b'a')).collect()
}

pub fn instance(name: &str) -> InstanceName {
    InstanceName::new(name).unwrap()
}

/// One learner, with quorums of three among four.
pub const CLASSIC: &str = r#"
    learners.x.quorums = "3 of (a, b, c, d)"
    safe = [{ among = ["x"], sets = "3 of (a, b, c, d)" }]
"#;

/// x tolerates any one liar, and y none among a, b and c.
pub const CAUTIOUS_AND_BOLD: &str = r#"
    learners.x.quorums = "3 of (a, b, c, d)"
    learners.y.quorums = "2 of (a, b, c)"
    safe = [
        { among = ["x", "y"], sets = "a and b and c" },
        { among = ["x"], sets = "3 of (a, b, c, d)" },
    ]
"#;

const PARTIES: [&str; 2] = ["p", "q"];

#[derive(Clone)]
pub struct Cast {
    pub trust: Arc<Trust>,
    /// The acceptors', and then the parties'.
    signers: Vec<Arc<dyn Signer>>,
}

impl Cast {
    /// `graph` has all but the acceptors and parties.
    pub fn try_new(acceptors: usize, graph: &str, real_keys: bool) -> Result<Self, Error> {
        let (scheme, signers) = suprabft_sim::keys(acceptors + PARTIES.len(), real_keys);
        Self::with_keys(acceptors, graph, scheme, signers)
    }

    pub fn with_keys(
        acceptors: usize,
        graph: &str,
        scheme: Arc<dyn Scheme>,
        signers: Vec<Arc<dyn Signer>>,
    ) -> Result<Self, Error> {
        let mut text = format!("{graph}\n[acceptors]\n");
        for (index, signer) in signers[..acceptors].iter().enumerate() {
            writeln!(text, "{}.key = '{}'", letter(Id::at(index)), signer.public()).unwrap();
        }
        text += "[parties]\n";
        for (name, signer) in PARTIES.iter().zip(&signers[acceptors..]) {
            writeln!(text, "{name}.key = '{}'", signer.public()).unwrap();
        }
        let trust = Trust::with_scheme(Path::new("trust.toml"), &text, scheme)?;
        Ok(Self { trust: Arc::new(trust), signers })
    }

    pub fn new(acceptors: usize, graph: &str) -> Self {
        Self::try_new(acceptors, graph, false).unwrap()
    }

    pub fn credentials(&self, id: AcceptorId) -> Credentials {
        Credentials { trust: self.trust.clone(), id, signer: self.signers[id.index()].clone() }
    }

    pub fn sign<T: Statement>(&self, id: AcceptorId, name: &InstanceName, said: T) -> Signed<T> {
        self.credentials(id).sign(name, said)
    }

    pub fn wish(&self, party: u8, instance: &InstanceName, wish: &Wish) -> Signature {
        let signer = &self.signers[self.trust.all_acceptors().len() + usize::from(party)];
        Scope { trust: &self.trust, instance }.sign(&**signer, wish)
    }

    pub fn data(&self, party: u8, instance: &InstanceName, text: &str) -> Value {
        let data = bytes::Bytes::from(text.to_owned());
        let signature = self.wish(party, instance, &Wish::Data(data.clone()));
        Value::new(Content::Data(PartyId(party), data, signature))
    }

    /// Whether or not `signers` are a quorum.
    pub fn certify(
        &self,
        instance: &InstanceName,
        vote: Vote,
        value: &Value,
        signers: Acceptors,
    ) -> Certificate {
        let signed = |id| (id, self.sign(id, instance, vote).signature);
        Certificate {
            vote,
            value: value.clone(),
            signatures: signers.members().map(signed).collect(),
        }
    }
}

#[derive(Default)]
pub struct Disk {
    pub open: BTreeMap<InstanceName, Saved>,
    finished: BTreeMap<InstanceName, Vec<Certificate>>,
}

impl Disk {
    pub fn write(&mut self, records: Vec<(InstanceName, Record)>) -> Result<(), Infallible> {
        for (name, record) in records {
            match record {
                Record::Open(saved) => {
                    assert!(!self.finished.contains_key(&name), "violation: {name} opens again");
                    self.open.insert(name, *saved);
                }
                Record::Finished(proofs) => {
                    self.open.remove(&name);
                    self.finished.insert(name, proofs);
                }
            }
        }
        Ok(())
    }

    /// It reads its instances back from their encoding.
    pub fn start(&self, credentials: Credentials) -> Acceptor {
        let read_back = |saved: &Saved| Saved::decode(saved.encode()).unwrap();
        Acceptor::new(
            credentials,
            self.open.iter().map(|(name, saved)| (name.clone(), read_back(saved))),
        )
    }

    pub fn synced_proofs(&self, name: &InstanceName) -> &[Certificate] {
        let of_open = self.open.get(name).map(|saved| &saved.proofs);
        of_open.or(self.finished.get(name)).map_or(&[], Vec::as_slice)
    }
}

impl Archive for Disk {
    type Error = Infallible;

    fn proofs(&self, instance: &InstanceName) -> Result<Vec<Certificate>, Infallible> {
        Ok(self.finished.get(instance).cloned().unwrap_or_default())
    }
}
