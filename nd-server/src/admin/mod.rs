//! Owns the effective table. A change is worked out, opened and stored before the data path sees any of it.

mod accept;
mod account;
mod addresses;
mod changing;
mod clones;
mod daemon;
mod effective;
mod health;
mod images;
mod keeper;
mod keys;
mod locks;
mod opening;
mod other_servers;
mod padded;
mod pooling;
pub(crate) mod program;
mod reserving;
#[cfg(test)]
mod search_tests;
mod site;
mod state;
mod survey;

pub use keys::Keys;
pub use state::StateDir;

use crate::backends::images::Library;
use crate::backends::local::LocalUnits;
use crate::backends::pools::{Pools, is_own};
use crate::doors::listening::Sockets;
use crate::model::layout::Layout;
use crate::{Options, Server};
use anyhow::{Result, bail};
use changing::{announce, reports};
use effective::{Change, Effective};
use keeper::{Keeper, read_or_imply};
use locks::Locks;
use nd_control::images::{CloneReport, DiskSpace};
use nd_control::refusals::Refusals;
use nd_control::{KeyChange, Reply, Request, Status};
use nd_sys::lock;
use nd_sys::probe::Prober;
use partition_table::{Command, Findings, Script, Standing, TableFile, printable};
use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock, atomic::AtomicBool},
};
use tracing::info;

pub struct Admin {
    server: Server,
    table_file: PathBuf,
    library: Arc<Library>,
    pools: Arc<Pools>,
    /// Held for the whole of a change.
    keeper: Mutex<Keeper>,
    /// Held only to read or swap, so that `status` answers while a change waits for a disk.
    current: Mutex<Arc<Effective>>,
    /// Likewise.
    layout: Mutex<Arc<Layout>>,
    /// The disks that hold units' sparse files, as last measured.
    unit_space: Mutex<Vec<DiskSpace>>,
    serves_boot: AtomicBool,
    /// Set once DHCP has started.
    leases: OnceLock<nd_boot::net::Leases>,
    other_servers: other_servers::OtherServers,
}

impl Admin {
    /// Settles the first table, and starts the data path on it.
    pub fn start(
        folder: StateDir,
        table_file: &Path,
        needs_table: bool,
        options: Options,
        sockets: Sockets,
        prober: Prober,
        local_folder: Option<PathBuf>,
    ) -> Result<Self> {
        nd_sys::guard_folder(&options.state_dir)?;
        let before = folder.load()?;
        let other_servers = other_servers::OtherServers::new(&options.interfaces);
        let locals = local_folder.map(LocalUnits::new);
        let library = Arc::new(Library::open(&options.state_dir)?);
        library.use_prober(prober);
        let pools = Pools::new(&options.state_dir, options.udp)?;
        let mut keeper = Keeper {
            pools: pools.clone(),
            folder,
            stored: before.clone(),
            locks: Locks::default(),
            locals,
            library: library.clone(),
            progress: Arc::default(),
            has_search_path: options.search_path.is_some(),
            keys: keys::Keys::load(&options.state_dir)?,
        };
        let first = keeper.first_table(table_file, needs_table)?;
        let (layout, _) = keeper.lay_out(&first);
        // A table that was never served must not bind the next start.
        let server = Server::start_on(options, sockets, layout.clone())
            .inspect_err(|_| drop(keeper.store(before)))?;
        announce(&first);
        Ok(Self {
            server,
            table_file: table_file.into(),
            library,
            pools,
            layout: Arc::new(layout).into(),
            unit_space: Mutex::default(),
            serves_boot: AtomicBool::new(false),
            leases: OnceLock::new(),
            other_servers,
            keeper: keeper.into(),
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
        let (mut keeper, layout) = (lock(&self.keeper), self.layout());
        let names = self.names_of(&layout, client).map_err(anyhow::Error::msg)?;
        let is_listed = |name: &String| {
            layout.client_named(name).is_some()
                || name.parse().is_ok_and(|address| {
                    layout.client_at(address).is_some() || is_own(address) || given.is_some()
                })
        };
        let key = match (change, keeper.keys.has(&names)) {
            (KeyChange::Remove, true) => None,
            (KeyChange::Remove, false) => bail!("{client} has no key"),
            (KeyChange::Make, true) => bail!(
                "{client} has a key: --replace makes another, and cuts off whatever uses the old one"
            ),
            _ if !names.iter().any(is_listed) => {
                bail!("{client} is not in the table: give it a unit first")
            }
            _ => Some(
                given
                    .as_ref()
                    .map_or_else(keys::new_key, |text| text.parse().map_err(anyhow::Error::msg))?,
            ),
        };
        keeper.keys.set(&names, key)?;
        self.lay_out_again(&mut keeper, &self.current());
        info!("{} now has {} key", names[0], if key.is_some() { "a new" } else { "no" });
        Ok(key
            .filter(|_| given.is_none())
            .map_or(Reply::Done { warnings: Vec::new() }, |key| Reply::Said(key.reveal())))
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
        let kept_before = images::kept_problem(&self.library, &self.layout());
        let mut reply: Reply = self.change_table(change, findings);
        if let Reply::Done { warnings } = &mut reply {
            let kept = images::kept_problem(&self.library, &self.layout());
            warnings.extend(
                kept.filter(|kept| Some(kept) != kept_before.as_ref()).map(|kept| kept.to_string()),
            );
        }
        reply
    }

    pub fn tidy_library(&self) {
        self.library.tidy(self.current().era);
        self.follow_library();
    }

    pub fn review_locals(&self) {
        if self.current().resolved.units.iter().any(|unit| unit.user.local.is_some()) {
            self.server.review_locals();
        }
    }

    /// Tidies up before the process ends. It does not wait for a change that is under way.
    pub fn stop(&self) {
        self.review_locals();
        self.library.tidy(self.current().era);
        self.library.close();
        self.server.checkpoint();
        if let Ok(mut keeper) = self.keeper.try_lock() {
            keeper.locals.iter_mut().for_each(LocalUnits::remove_unused);
        }
    }

    pub fn activity(&self) -> nd_control::status::Activity {
        self.server.status()
    }

    pub fn status(&self) -> Status {
        let current = self.current();
        let clones: Vec<CloneReport> = self.library.clones(&self.layout());
        let space: Vec<DiskSpace> = self.space();
        Status {
            version: current.table().version,
            serving: current.table().serving,
            units: reports(&current),
            era: current.era,
            pid: std::process::id(),
            table_file: self.table_file.display().to_string(),
            differs_from_file: !read_or_imply(&self.table_file, &current)
                .is_ok_and(|file| current.agrees_with(&file)),
            generations: self.library.generations(),
            problems: self.problems(&space, &clones),
            clones,
            space,
            refusals: Refusals::of_this_process(),
            known_machines: self.library.machines(),
            discarded: self.library.discarded(),
            images_offline: self.library.outage().map(|problem| problem.to_string()),
            machines: self.layout().progress.report(nd_control::images::now()),
            keyed: keyed_clients(&self.layout()),
            pools: self.pools.known_reports(),
            spans: self.pools.spans.reports(),
            activity: self.activity(),
        }
    }
}

fn keyed_clients(layout: &Layout) -> Vec<String> {
    let names: std::collections::BTreeSet<String> =
        layout.keys.keys().map(|address| layout.name_of(*address).to_string()).collect();
    names.into_iter().collect()
}
