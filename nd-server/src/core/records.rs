//! What the core must still know after a restart: who wrote each unit last, and which version each client began under.

use crate::layout::Place;
use nd_base::{Holder, Stamp};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::{io, path::Path};

const FORMAT: u32 = 1;
/// Beyond this many, the oldest that have nothing open are forgotten.
const SESSIONS_PER_CLIENT: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct LastWriter {
    /// None for a writer that was not nd-client.
    pub holder: Option<Holder>,
    /// Disks are numbered anew at each boot, so this is known only for writers of this run.
    #[serde(skip)]
    pub place: Option<Place>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Records {
    format: u32,
    pub(super) server_id: u64,
    pub(super) public_flushes: u64,
    /// By `client/unit`.
    pub(super) last_writers: BTreeMap<String, LastWriter>,
    /// By client, for those of its sessions that cannot say which stamp they began under. Oldest first.
    began_under: BTreeMap<String, VecDeque<(String, Stamp)>>,
}

impl Records {
    pub fn new(server_id: u64) -> Self {
        Self {
            format: FORMAT,
            server_id,
            public_flushes: 0,
            last_writers: BTreeMap::new(),
            began_under: BTreeMap::new(),
        }
    }

    /// None where there is no such file.
    pub fn load(path: &Path) -> io::Result<Option<Self>> {
        match std::fs::read(path) {
            Ok(text) => Self::parse(&text).map(Some),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn parse(text: &[u8]) -> io::Result<Self> {
        let value: serde_json::Value = serde_json::from_slice(text)?;
        match value.get("format").and_then(serde_json::Value::as_u64) {
            Some(format) if format > FORMAT.into() => {
                Err(io::Error::other(format!("a later release wrote it, in format {format}")))
            }
            _ => Ok(serde_json::from_value(value)?),
        }
    }

    pub fn to_text(&self) -> io::Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    pub(super) fn stamp_of(&self, client: &str, session: &str) -> Option<Stamp> {
        self.began_under
            .get(client)?
            .iter()
            .find(|(known, _)| known == session)
            .map(|(_, stamp)| *stamp)
    }

    pub(super) fn knows_session(&self, session: &str) -> bool {
        self.began_under.values().flatten().any(|(known, _)| known == session)
    }

    /// Returns whether that is news.
    pub(super) fn note_stamp(
        &mut self,
        client: &str,
        session: &str,
        stamp: Stamp,
        is_open: impl Fn(&str) -> bool,
    ) -> bool {
        if self.stamp_of(client, session) == Some(stamp) {
            return false;
        }
        let sessions = self.began_under.entry(client.into()).or_default();
        sessions.retain(|(known, _)| known != session);
        if sessions.len() >= SESSIONS_PER_CLIENT
            && let Some(oldest) = sessions.iter().position(|(known, _)| !is_open(known))
        {
            sessions.remove(oldest);
        }
        sessions.push_back((session.into(), stamp));
        true
    }

    /// Returns whether that is news. Whoever wrote these bytes under another name can no longer resume either.
    pub(super) fn note_writer(&mut self, unit: &str, holder: Option<Holder>, place: Place) -> bool {
        let mut news = false;
        for (name, last) in &mut self.last_writers {
            if name != unit && last.place.is_some_and(|earlier| earlier.overlaps(&place)) {
                news |= last.holder.take().is_some();
            }
        }
        let before =
            self.last_writers.insert(unit.into(), LastWriter { holder, place: Some(place) });
        news || before.is_none_or(|before| before.holder != holder)
    }
}
