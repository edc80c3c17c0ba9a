//! One effective table, and how the next is worked out from it. Nothing here stores or serves.

use super::probe_cache::ProbeCache;
use super::reserving::reserved;
use super::state::Stored;
use crate::backends::plain::{Locks, Opened};
use crate::model::layout::Layout;
use nd_base::TableVersion;
use partition_table::{
    ClientName, Findings, History, Origin, Resolved, Script, Standing, Table, TableFile, Unit,
    resolve,
};
use siphasher::sip128::SipHasher;
use std::{
    collections::{BTreeSet, HashSet},
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

pub enum Change {
    /// One command, typed on purpose, so it alone may lower the version.
    Command(Script),
    /// Applied on top of the table.
    Script(Script),
    /// Replaces the table.
    File(TableFile, Standing),
    /// Another try at what is offline, with the host names that have come to resolve.
    Retry(Vec<(String, Vec<IpAddr>)>),
    /// As `Retry`, and looks at what these paths find even if their units are online.
    LookAgain(Vec<PathBuf>),
    /// As `Retry`, once the disks that the units with these indices found are theirs, and these hosts are believed.
    Accept { units: Vec<usize>, hosts: Vec<ClientName> },
}

impl Change {
    /// Whether it leaves the lines as they are.
    const fn is_retry(&self) -> bool {
        matches!(self, Self::Retry(_) | Self::LookAgain(_) | Self::Accept { .. })
    }
}

#[derive(Debug, Default)]
pub struct Effective {
    pub resolved: Resolved,
    /// What the data path calls each client.
    pub names: Vec<Arc<str>>,
    pub opened: Opened,
    /// Counts the changes of the table's version.
    pub epoch: u32,
    pub file_digest: String,
    /// See [`Stored::protected_by_file`].
    protected_by_file: Option<BTreeSet<String>>,
    served: History,
    probes: ProbeCache,
}

/// Covers the folder too, since relative devices depend on it.
pub fn digest(file: &TableFile) -> String {
    let content =
        [file.folder.as_os_str().as_encoded_bytes(), b"\0", file.text.as_bytes()].concat();
    format!("{:032x}", SipHasher::new().hash(&content).as_u128())
}

impl Effective {
    /// The stored table, with nothing open: a base for the first change. `None` if its text cannot be read.
    pub fn restore(stored: &Stored) -> Option<Self> {
        let mut table = Table::default();
        let mut findings = Findings::default();
        let mut probes = ProbeCache::default();
        let script =
            Script::parse(&stored.table, "the effective table", Path::new("/"), &mut findings);
        table.apply(script, Standing::Accepted, &mut findings);
        let mut served: History = stored.served.clone();
        served.upgrade();
        let resolved = resolve(&table, &served, &mut probes, &mut findings);
        (!findings.has_errors()).then(|| Self {
            epoch: stored.epoch,
            file_digest: stored.file_digest.clone(),
            protected_by_file: stored.protected_by_file.clone(),
            served: served.after_loading(&resolved),
            resolved,
            probes,
            ..Self::default()
        })
    }

    /// `file` is the one that was last loaded. An older release did not note which lines came from it.
    pub fn recall_file(&mut self, file: &TableFile) {
        self.protected_by_file
            .get_or_insert_with(|| table_of(file, 0, &mut Findings::default()).protected_units());
    }

    pub fn table(&self) -> &Table {
        &self.resolved.settled
    }

    pub fn stored(&self) -> Stored {
        Stored {
            epoch: self.epoch,
            file_digest: self.file_digest.clone(),
            table: self.table().to_string(),
            protected_by_file: self.protected_by_file.clone(),
            served: self.served.clone(),
        }
    }

    /// The layout of the `user` lines, for the backends to add to.
    pub fn layout(&self, has_search_path: bool) -> Layout {
        let version = TableVersion { version: self.table().version, era: self.epoch };
        let reserved =
            if has_search_path { reserved(&self.resolved, &self.served) } else { Vec::new() };
        self.opened.lay_out(&self.resolved, &self.names, version, reserved)
    }

    /// The table after `change`, which is fit to serve if `findings` has no error. `notes` gets warnings that belong
    /// to no line. The caller gives up the locks that it does not go on to need.
    pub fn after(
        &self,
        change: Change,
        locks: &mut Locks,
        findings: &mut Findings,
        notes: &mut Vec<String>,
    ) -> Self {
        let mut probes: ProbeCache = self.probes.clone();
        let mut file_digest: String = self.file_digest.clone();
        let mut earlier: History = self.served.clone();
        let mut protected_by_file: Option<BTreeSet<String>> = self.protected_by_file.clone();
        let is_retry: bool = change.is_retry();
        let may_lower: bool = matches!(change, Change::Command(_));
        let replaces = matches!(change, Change::File(..));
        let mut table =
            if replaces { Table::empty(self.table().version) } else { self.table().clone() };
        let script = match change {
            Change::Command(script) | Change::Script(script) => Some((script, Standing::New)),
            Change::File(file, standing) => {
                file_digest = digest(&file);
                let script = Script::parse(&file.text, &file.name, &file.folder, findings);
                // As a failed copy leaves it, or an editor halfway through saving.
                if script.commands().next().is_none()
                    && self.resolved.units.len() + self.resolved.clones.len() > 0
                {
                    let problem = "it has no commands: restore it, or write `clear` in it to remove every unit";
                    findings
                        .error(&Origin { source: file.name.into(), line: None }, problem.into());
                }
                Some((script, standing))
            }
            Change::Retry(hosts) => {
                probes.learn(hosts);
                None
            }
            Change::LookAgain(paths) => {
                for path in &paths {
                    probes.forget_device(path);
                }
                None
            }
            Change::Accept { units, hosts } => {
                let units: Vec<&Unit> =
                    units.iter().filter_map(|index| self.resolved.units.get(*index)).collect();
                earlier.accept_disks(&self.resolved, &units);
                for host in &hosts {
                    earlier.accept_host(host);
                }
                None
            }
        };
        if let Some((script, standing)) = script {
            probes.refresh(&script);
            table.apply(script, standing, findings);
        }
        table.version =
            next_version(self.table().version, table.version, may_lower, self.is_new(), notes);
        let mut kept: Vec<String> = Vec::new();
        if replaces {
            let from_file: Option<BTreeSet<String>> =
                protected_by_file.replace(table.protected_units());
            kept = table.keep_protective_lines(
                self.table(),
                &from_file.unwrap_or_default(),
                |table| resolve(table, &earlier, &mut probes, &mut Findings::default()),
            );
        }

        let mut resolved = resolve(&table, &earlier, &mut probes, findings);
        if table.serving {
            // What was edited while the server was off has yet to be accepted in this respect.
            let excused = (self.table().serving || is_retry).then_some(Standing::Accepted);
            earlier.check_moves(&mut resolved, excused, &mut probes, findings);
        }
        let opened = Opened::open(&mut resolved, &self.opened, locks, findings);
        if !is_retry {
            resolved.refuse_outages_since(&self.resolved, findings);
        }
        if replaces && !findings.has_errors() && !self.is_new() {
            let changes: Vec<String> = self.table().changes_to(&resolved.settled);
            notes.extend(changes.iter().map(|change| format!("loading the table file {change}")));
            notes.extend(kept);
        }
        let online = resolved.units.iter().filter(|unit| unit.offline.is_none());
        let open: HashSet<&Path> = online.map(|unit| unit.user.path.as_path()).collect();
        probes.retain(
            |path| open.contains(path),
            |host| resolved.find_client(&ClientName::Host(host.into())).is_some(),
        );
        let is_new_version: bool = table.version != self.table().version && !self.is_new();
        Self {
            names: name_clients(&resolved, &self.names),
            epoch: self.epoch.saturating_add(is_new_version.into()),
            served: if table.serving {
                earlier.after_serving(&resolved)
            } else {
                earlier.after_loading(&resolved)
            },
            resolved,
            opened,
            file_digest,
            protected_by_file,
            probes,
        }
    }

    pub fn set_local_folder(&mut self, folder: Option<&Path>) {
        self.probes.local_folder = folder.map(Into::into);
    }

    /// No table has been loaded into this state folder yet.
    pub fn is_new(&self) -> bool {
        self.file_digest.is_empty()
    }

    /// Whether loading `file` would give this table, whatever the order of its lines.
    pub fn agrees_with(&self, file: &TableFile) -> bool {
        let mut findings: Findings = Findings::default();
        let table: Table = table_of(file, self.table().version, &mut findings);
        let loaded =
            resolve(&table, &self.served, &mut self.probes.without_look_ups(), &mut findings);
        let theirs: String = loaded.settled.to_string();
        let ours: String = self.table().to_string();
        !findings.has_errors() && theirs.lines().collect::<HashSet<_>>() == ours.lines().collect()
    }
}

/// A client that is renamed loses its open units, so each keeps its name for as long as that name still means it.
fn name_clients(resolved: &Resolved, before: &[Arc<str>]) -> Vec<Arc<str>> {
    let mut names: Vec<Arc<str>> =
        resolved.clients().iter().map(|client| client.name.to_string().into()).collect();
    for name in before.iter().rev() {
        if let Some(client) =
            name.parse::<ClientName>().ok().and_then(|name| resolved.find_client(&name))
        {
            names[client] = name.clone();
        }
    }
    names
}

/// What `file` says, with `version` if it names none.
fn table_of(file: &TableFile, version: u32, findings: &mut Findings) -> Table {
    let mut table: Table = Table::empty(version);
    let script: Script = Script::parse(&file.text, &file.name, &file.folder, findings);
    table.apply(script, Standing::Accepted, findings);
    table
}

fn next_version(
    current: u32,
    asked: u32,
    may_lower: bool,
    is_new: bool,
    notes: &mut Vec<String>,
) -> u32 {
    if asked < current && !may_lower {
        notes.push(format!(
            "the version stays {current}, since {asked} is older: write `version {current}` there, or go back on purpose with `ndctl version {asked}`"
        ));
        return current;
    }
    if asked < current {
        notes.push(format!("the version went back from {current} to {asked}"));
    }
    if asked != current && asked % 16 == current % 16 && !is_new {
        notes.push(format!(
            "versions {current} and {asked} have the same low 4 bits, which is all that a Sun sees: raise the version by one more"
        ));
    }
    asked
}
