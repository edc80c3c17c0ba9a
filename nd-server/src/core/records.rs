//! What the core must still know after a restart: who wrote each unit last, and which version each client began under.

mod writers;

use crate::model::message::OpenRequest;
use nd_base::{TableVersion, UnitName};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::{io, path::Path};
use writers::LastWriter;

/// Fields that an earlier release can ignore without harm do not raise it.
const FORMAT: u32 = 1;
/// Beyond this many, the oldest that have nothing open are forgotten.
const SESSIONS_PER_CLIENT: usize = 256;
const READER: &str = "reader ";

/// The contents of `writers.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Records {
    format: u32,
    pub(super) server_id: u64,
    pub(super) public_flushes: u64,
    /// By `client/unit`.
    pub(super) last_writers: BTreeMap<String, LastWriter>,
    /// By client, for those of its sessions that cannot say which version they began under, and for its readers of
    /// replaced units. Oldest first.
    began_under: BTreeMap<String, VecDeque<(String, TableVersion)>>,
    /// The units that have been given another disk, by `client/unit` or, if public, `/unit`. With each, the kernel's
    /// sessions from before that.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    replaced: BTreeMap<String, BTreeSet<String>>,
    /// Of the same units.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    epochs: BTreeMap<String, u64>,
    /// The units and sessions whose entries are not yet on the disk.
    #[serde(skip)]
    unstored: BTreeSet<String>,
}

impl Records {
    /// The records of a server that has never run.
    pub fn new(server_id: u64) -> Self {
        Self {
            format: FORMAT,
            server_id,
            public_flushes: 0,
            last_writers: BTreeMap::new(),
            began_under: BTreeMap::new(),
            replaced: BTreeMap::new(),
            epochs: BTreeMap::new(),
            unstored: BTreeSet::new(),
        }
    }

    /// Reads the file at `path`. None where there is no such file.
    pub fn load(path: &Path) -> io::Result<Option<Self>> {
        match std::fs::read(path) {
            Ok(text) => Self::parse(&text).map(Some),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Reads what `to_text` gave, in this release or an earlier one.
    pub fn parse(text: &[u8]) -> io::Result<Self> {
        let value: serde_json::Value = serde_json::from_slice(text)?;
        match value.get("format").and_then(serde_json::Value::as_u64) {
            Some(format) if format > FORMAT.into() => {
                Err(io::Error::other(format!("a later release wrote it, in format {format}")))
            }
            _ => Ok(serde_json::from_value(value)?),
        }
    }

    /// What is to be stored.
    pub fn to_text(&self) -> io::Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    pub(super) fn version_of(&self, client: &str, session: &str) -> Option<TableVersion> {
        self.began_under
            .get(client)?
            .iter()
            .find(|(known, _)| known == session)
            .map(|(_, version)| *version)
    }

    pub(super) fn knows_session(&self, session: &str) -> bool {
        self.began_under.values().flatten().any(|(known, _)| known == session)
    }

    /// Returns whether the records have changed.
    pub(super) fn note_version(
        &mut self,
        client: &str,
        session: &str,
        version: TableVersion,
        is_open: impl Fn(&str) -> bool,
    ) -> bool {
        if self.version_of(client, session) == Some(version) {
            return false;
        }
        let sessions = self.began_under.entry(client.into()).or_default();
        sessions.retain(|(known, _)| known != session);
        if sessions.len() >= SESSIONS_PER_CLIENT
            && let Some(oldest) = sessions.iter().position(|(known, _)| !is_open(known))
        {
            sessions.remove(oldest);
        }
        sessions.push_back((session.into(), version));
        self.unstored.insert(session.into());
        true
    }

    pub(super) fn count_clients(&self) -> usize {
        self.began_under.len()
    }

    /// `name` is a unit's or a session's.
    pub(super) fn is_unstored(&self, name: &str) -> bool {
        self.unstored.contains(name)
    }

    pub(super) fn on_stored(&mut self) {
        self.unstored.clear();
    }

    /// Returns whether the records have changed. `client` is empty for a public unit.
    pub(super) fn note_epoch(&mut self, client: &str, unit: UnitName, epoch: u64) -> bool {
        let suffix: String = format!("/{unit}");
        let is_of_another_name: bool =
            self.epochs.iter().any(|(name, known)| *known == epoch && name.ends_with(&suffix));
        match self.epochs.insert(format!("{client}{suffix}"), epoch) {
            Some(last) => last != epoch,
            None => !is_of_another_name,
        }
    }

    /// Forgets all who have had `unit` open. `client` is None for a public unit.
    pub(super) fn note_replaced(&mut self, client: Option<&str>, unit: UnitName) {
        let record: String = format!("{}/{unit}", client.unwrap_or_default());
        let suffix: String = format!("/{unit}");
        let mut barred: BTreeSet<String> = BTreeSet::new();
        for (name, sessions) in &mut self.began_under {
            if client.is_some_and(|client| client != name) {
                continue;
            }
            sessions.retain(|(known, _)| !(known.starts_with(READER) && known.ends_with(&suffix)));
            // Only the kernel's sessions are not of one unit.
            let of_kernels = sessions.iter().filter(|(known, _)| !known.contains('/'));
            barred.extend(of_kernels.map(|(known, _)| known.clone()));
        }
        if let Some(last) = self.last_writers.get_mut(&record) {
            last.forget();
        }
        self.replaced.insert(record, barred);
    }

    /// None unless the unit has been replaced.
    pub(super) fn barred_sessions(&self, record: &str) -> Option<&BTreeSet<String>> {
        self.replaced.get(record)
    }
}

/// The name of a read-only open among its machine's sessions. None for a writer, and for a client that states no claim.
pub(super) fn reader_of(request: &OpenRequest) -> Option<String> {
    let open_id: u64 = request.claim().filter(|_| !request.access.writes())?.lineage;
    Some(format!("{READER}{open_id:016x}/{}", request.target))
}
