//! Owns the effective table. A change is worked out, opened and stored before the data path sees any of it.

mod accept;
mod addresses;
mod changing;
mod clones;
mod effective;
mod health;
mod images;
mod keys;
mod listing;
mod other_servers;
mod pooling;
mod probe_cache;
mod reserving;
#[cfg(test)]
mod search_tests;
mod site;
mod state;
mod transaction;

pub use keys::Keys;
pub use other_servers::parse_announcement;
pub use state::StateDir;

use crate::backends::Backends;
use crate::backends::plain::Locks;
use crate::backends::pools::is_own;
use crate::doors::listening::Sockets;
use crate::model::layout::Layout;
use crate::{Options, Server};
use anyhow::{Result, bail};
use changing::{announce, reports};
use effective::{Change, Effective};
use nd_control::images::{CloneReport, DiskSpace, Problem};
use nd_control::refusals::Refusals;
use nd_control::{KeyChange, Reply, Request, Status};
use nd_sys::lock;
use partition_table::{Command, Findings, Script, Standing, TableFile, printable};
use state::Stored;
use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock, atomic::AtomicBool},
};
use tracing::info;
use transaction::{ConfigState, read_or_imply};

pub struct Admin {
    server: Server,
    table_file: PathBuf,
    backends: Arc<Backends>,
    /// Held for the whole of a change.
    config: Mutex<ConfigState>,
    /// Held only to read or swap, so that `status` answers while a change waits for a disk.
    current: Mutex<Arc<Effective>>,
    /// Likewise.
    layout: Mutex<Arc<Layout>>,
    /// The disks that hold units' sparse files, as last measured.
    unit_space: Mutex<Vec<DiskSpace>>,
    /// The units' files that have been deleted, as last seen.
    deleted_files: Mutex<Vec<Problem>>,
    serves_boot: AtomicBool,
    /// Set once DHCP has started.
    leases: OnceLock<nd_boot::net::Leases>,
    other_servers: other_servers::OtherServers,
}

impl Admin {
    /// Loads the first table, and starts the data path on it.
    pub fn start(
        folder: StateDir,
        table_file: &Path,
        needs_table: bool,
        options: Options,
        sockets: Sockets,
        backends: Backends,
    ) -> Result<Self> {
        let before: Option<Stored> = folder.load()?;
        let other_servers = other_servers::OtherServers::new(&options.interfaces);
        let backends: Arc<Backends> = Arc::new(backends);
        let mut config = ConfigState {
            folder,
            stored: before.clone(),
            locks: Locks::default(),
            backends: backends.clone(),
            progress: Arc::default(),
            has_search_path: options.search_path.is_some(),
            keys: Keys::load(&options.state_dir)?,
        };
        let first = config.first_table(table_file, needs_table)?;
        let (layout, _) = config.lay_out(&first);
        // A table that was never served must not bind the next start.
        let server = Server::start_on(options, sockets, layout.clone())
            .inspect_err(|_| drop(config.store(before)))?;
        announce(&first);
        Ok(Self {
            server,
            table_file: table_file.into(),
            backends,
            layout: Arc::new(layout).into(),
            unit_space: Mutex::default(),
            deleted_files: Mutex::default(),
            serves_boot: AtomicBool::new(false),
            leases: OnceLock::new(),
            other_servers,
            config: config.into(),
            current: Arc::new(first).into(),
        })
    }

    fn current(&self) -> Arc<Effective> {
        lock(&self.current).clone()
    }

    fn layout(&self) -> Arc<Layout> {
        lock(&self.layout).clone()
    }

    /// `given` is a key that another server has made.
    fn change_key(&self, client: &str, change: KeyChange, given: Option<String>) -> Result<Reply> {
        let mut config = lock(&self.config);
        let layout: Arc<Layout> = self.layout();
        let names = self.names_of(&layout, client).map_err(anyhow::Error::msg)?;
        let is_listed = |name: &String| {
            layout.client_named(name).is_some()
                || name.parse().is_ok_and(|address| {
                    layout.client_at(address).is_some() || is_own(address) || given.is_some()
                })
        };
        let key = match (change, config.keys.has(&names)) {
            (KeyChange::Remove, true) => None,
            (KeyChange::Remove, false) => bail!(
                "{client} has no key to remove: `ndctl status` lists the machines that have one"
            ),
            (KeyChange::Make, true) => bail!(
                "{client} has a key: --replace makes another, and cuts off whatever uses the old one"
            ),
            _ if !names.iter().any(is_listed) => {
                bail!("{client} is not in the table: give it a unit first")
            }
            _ => Some(match &given {
                Some(text) => text.parse().map_err(anyhow::Error::msg)?,
                None => keys::new_key()?,
            }),
        };
        config.keys.set(&names, key)?;
        self.lay_out_again(&mut config, &self.current());
        info!("{} now has {} key", names[0], if key.is_some() { "a new" } else { "no" });
        Ok(match key {
            Some(key) if given.is_none() => Reply::Said(key.reveal()),
            _ => Reply::Done { warnings: Vec::new() },
        })
    }

    /// `file` is one that the caller has opened for the request.
    pub fn answer(&self, request: Request, file: Option<File>) -> Reply {
        let mut findings = Findings::default();
        let change = match request {
            Request::Dump => return Reply::Table(self.current().table().to_string()),
            Request::Flush => {
                let failure = self.server.flush_public().err();
                let warn = |error| {
                    format!(
                        "the broadcast failed ({error}), so clients hear only in their sessions"
                    )
                };
                return Reply::Done { warnings: failure.map(warn).into_iter().collect() };
            }
            Request::Pool(request) => {
                return self
                    .answer_pool(request)
                    .unwrap_or_else(|error| Reply::refused(printable(&error)));
            }
            Request::Span(request) => {
                return self
                    .answer_span(request)
                    .unwrap_or_else(|error| Reply::refused(printable(&error)));
            }
            Request::Key { client, change, given } => {
                return self
                    .change_key(&client, change, given)
                    .unwrap_or_else(|error| Reply::refused(printable(&format!("{error:#}"))));
            }
            Request::Images(request) => {
                return match self.change_images(request, file) {
                    Ok(done) => Reply::Said(done),
                    Err(error) => Reply::refused(printable(&error.to_string())),
                };
            }
            Request::Accept(request) => return self.accept_anything(&request),
            Request::Status => return Reply::Status(self.status().into()),
            Request::Command { folder, .. } | Request::Script { folder, .. }
                if folder.is_relative() =>
            {
                return Reply::refused("the request's folder is relative: send an absolute one");
            }
            Request::Command { words, folder } => match Command::parse(&words, &folder) {
                Ok(command) => Change::Command(Script::single(command)),
                Err(errors) => return Reply::Refused { errors, warnings: Vec::new() },
            },
            Request::Script { text, folder } => {
                Change::Script(Script::parse(&text, "standard input", &folder, &mut findings))
            }
            Request::Reload => match TableFile::read(&self.table_file) {
                Ok(file) => Change::File(file, Standing::New),
                Err(error) => return Reply::refused(error),
            },
        };
        let kept_before = health::kept_problem(&self.backends.images, &self.layout());
        let mut reply: Reply = self.change_table(change, findings);
        if let Reply::Done { warnings } = &mut reply {
            let kept = health::kept_problem(&self.backends.images, &self.layout());
            warnings.extend(
                kept.filter(|kept| Some(kept) != kept_before.as_ref()).map(|kept| kept.to_string()),
            );
        }
        reply
    }

    pub fn tidy_images(&self) {
        self.backends.images.tidy(self.current().epoch);
        self.follow_images();
    }

    pub fn review_locals(&self) {
        if self.current().resolved.units.iter().any(|unit| unit.user.local.is_some()) {
            self.server.review_locals();
        }
    }

    /// Tidies up before the process ends. It does not wait for a change that is under way.
    pub fn stop(&self) {
        self.review_locals();
        self.backends.images.tidy(self.current().epoch);
        self.backends.images.close();
        self.server.checkpoint();
        if let Ok(_no_change_is_under_way) = self.config.try_lock() {
            self.backends.local.remove_unused();
        }
    }

    pub fn activity(&self) -> nd_control::status::Activity {
        self.server.status()
    }

    pub fn status(&self) -> Status {
        let current = self.current();
        let clones: Vec<CloneReport> = self.backends.images.clones(&self.layout());
        let space: Vec<DiskSpace> = self.space();
        Status {
            version: current.table().version,
            serving: current.table().serving,
            units: reports(&current),
            era: current.epoch,
            pid: std::process::id(),
            table_file: self.table_file.display().to_string(),
            differs_from_file: !read_or_imply(&self.table_file, &current)
                .is_ok_and(|file| current.agrees_with(&file)),
            generations: self.backends.images.generations(),
            problems: self.problems(&space, &clones),
            clones,
            space,
            refusals: Refusals::of_this_process(),
            known_machines: self.backends.images.machines(),
            discarded: self.backends.images.discarded(),
            images_offline: self.backends.images.outage().map(|problem| problem.to_string()),
            machines: self.layout().progress.report(nd_control::images::now()),
            keyed: keyed_clients(&self.layout()),
            pools: self.backends.pools.known_reports(),
            spans: self.backends.pools.spans.reports(),
            activity: self.activity(),
        }
    }
}

fn keyed_clients(layout: &Layout) -> Vec<String> {
    let names: std::collections::BTreeSet<String> =
        layout.keys.keys().map(|address| layout.name_of(*address).to_string()).collect();
    names.into_iter().collect()
}
