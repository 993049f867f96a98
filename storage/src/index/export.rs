//! The ids that are remembered after some block, in the order and encoding of a snapshot.

use std::{iter::Peekable, sync::Arc, vec};

use bytes::Bytes;
use suprabft_chain::{Remembered, ReplayRule, TxId};
use suprabft_crypto::codec::Codec;

use super::{
    entries::{Entry, ID},
    layer::{Layer, sorted},
};
use crate::{database::Database, error::Result, frozen::Frozen};

/// It stays as it is while the index goes on.
pub struct RememberedIds {
    database: Arc<Database>,
    rule: ReplayRule,
    young: Vec<(TxId, Remembered)>,
    old: Arc<Layer>,
    stored: Frozen,
}

impl RememberedIds {
    /// It holds up the delivery of the next block, so the sorting is left for later.
    pub(super) fn freeze(
        database: &Arc<Database>,
        rule: ReplayRule,
        young: &Layer,
        old: &Arc<Layer>,
    ) -> Result<Self> {
        Ok(Self {
            database: database.clone(),
            rule,
            young: young.ids.iter().map(|(id, at)| (*id, *at)).collect(),
            old: old.clone(),
            stored: database.freeze(ID)?,
        })
    }

    /// Each is an id and a [`Remembered`]. They ascend.
    pub fn into_items(self) -> impl Iterator<Item = Result<Bytes>> {
        let Self { database, rule, young, old, stored } = self;
        let mut recent = old.ids.clone();
        recent.extend(young);
        let recent = sorted(&Vec::from_iter(recent));
        let stored = stored.map(move |entry| {
            let (key, value) = entry?;
            Ok((database.decode(key.slice(1..))?, database.decode::<Entry>(value)?.0))
        });
        let all = Merged { recent: recent.into_iter().peekable(), stored: stored.peekable() };
        all.filter(move |entry| !entry.as_ref().is_ok_and(|(_, at)| !rule.remembers(at.date)))
            .map(|entry| Ok(entry?.encode().into()))
    }
}

/// An id that is in both has been delivered again, or is just being written.
struct Merged<S: Iterator> {
    recent: Peekable<vec::IntoIter<(TxId, Remembered)>>,
    stored: Peekable<S>,
}

impl<S: Iterator<Item = Result<(TxId, Remembered)>>> Iterator for Merged<S> {
    type Item = S::Item;

    fn next(&mut self) -> Option<Self::Item> {
        match (self.recent.peek(), self.stored.peek()) {
            (Some((recent, _)), Some(Ok((stored, _)))) if recent <= stored => {
                if recent == stored {
                    self.stored.next();
                }
                self.recent.next().map(Ok)
            }
            (Some(_), None) => self.recent.next().map(Ok),
            _ => self.stored.next(),
        }
    }
}
