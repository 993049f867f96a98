//! Stops a replica whose data is removed or replaced under it, since it would lose what it confirms.

use std::{path::Path, thread, time::Duration};

use suprabft_storage::{Presence, Store, StoreWatch};

use super::home::DATABASES;
use crate::{Error, error::at, runtime::shutdown::Shutdown};

const LOOK_INTERVAL: Duration = Duration::from_millis(200);

pub struct DataWatch {
    databases: Vec<Presence>,
    store: StoreWatch,
}

impl DataWatch {
    /// Call once the databases are open. An application of the user's own has none in `data`.
    pub fn new(data: &Path, has_key_value_store: bool) -> Result<Self, Error> {
        let names = DATABASES.into_iter().filter(|name| has_key_value_store || *name != "kv");
        let watch = |name| {
            let path = data.join(name);
            Presence::of(&path).map_err(at(&path))
        };
        let databases = names.map(watch).collect::<Result<_, _>>()?;
        Ok(Self { databases, store: StoreWatch::default() })
    }

    pub fn run(mut self, store: &Store, shutdown: &Shutdown) -> Result<(), Error> {
        while !shutdown.has_begun() {
            self.look_twice(store)?;
            thread::park_timeout(LOOK_INTERVAL);
        }
        // A read may have missed a file first, and taken that for damage.
        if shutdown.is_for_storage()
            && let Err(cause) = self.look_twice(store)
        {
            shutdown.correct_cause(cause);
        }
        Ok(())
    }

    /// RocksDB removes files itself, so one look can be misled.
    fn look_twice(&mut self, store: &Store) -> Result<(), Error> {
        let Err(trouble) = self.look(store) else { return Ok(()) };
        thread::sleep(LOOK_INTERVAL);
        match self.look(store) {
            Err(again) if again == trouble => Err(changed_under_it(&trouble)),
            _ => Ok(()),
        }
    }

    fn look(&mut self, store: &Store) -> Result<(), String> {
        for database in &mut self.databases {
            database.check()?;
        }
        self.store.check(store)
    }
}

fn changed_under_it(trouble: &str) -> Error {
    Error::Storage(format!(
        "{trouble} while the replica ran; stop a replica before changing its data. The next start \
         rejoins or rebuilds as needed"
    ))
}
