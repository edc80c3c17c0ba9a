//! RNBD as a [`Link`], whose paths another thread can watch and change.
//!
//! The two threads share the link under a lock, which the second takes only to copy or change a few values.

use super::source::{Endpoints, Routed};
use crate::disk::options::DiskOptions;
use crate::paths::{PathChange, PathPolicy, PathSpec, PathStatus};
use crate::target::{Server, source_on};
use crate::unit_spec::UnitSpec;
use anyhow::{Context, Result, bail, ensure};
use nd_base::{Claim, Link, LinkEvent, Request, RequestId, Transport};
use rnbd::{ClientLink, LinkConfig};
use rtrs::{ClientPathStatus, Route, Standing};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

/// What a path gets where the user leaves something out.
#[derive(Clone)]
struct Defaults {
    interface: Option<String>,
    port: u16,
}

impl Defaults {
    fn route(&self, path: PathSpec) -> Result<Route> {
        let server = SocketAddr::new(path.destination, path.port.unwrap_or(self.port));
        let source = match (path.source, &self.interface) {
            (None, Some(interface)) => {
                Some(source_on(Some(interface), server).with_context(|| {
                    format!(
                        "{interface:?} has no route to {server}: add one, or change --interface"
                    )
                })?)
            }
            (source, _) => source,
        };
        Ok(Route { source, server })
    }
}

/// The user's paths, and then one to each address of the server that none of those leads to.
fn first_routes(server: &Server, defaults: &Defaults) -> Result<Vec<(Route, Standing)>> {
    let addresses = server.rdma_addresses();
    // Only a server that speaks nd has said which addresses are its own.
    let located = if server.state.is_some() { Standing::Proven } else { Standing::Candidate };
    let mut routes: Vec<(Route, Standing)> = Vec::new();
    let unnamed =
        addresses.iter().map(|&server| (PathSpec::from(Route { source: None, server }), false));
    for (path, is_named) in server.target.paths.iter().map(|path| (*path, true)).chain(unnamed) {
        let route = defaults.route(path)?;
        let is_covered: bool = if is_named {
            routes.iter().any(|(known, _)| *known == route)
        } else {
            routes.iter().any(|(known, _)| known.server == route.server)
        };
        if !is_covered {
            let standing =
                if addresses.contains(&route.server) { located } else { Standing::Unproven };
            routes.push((route, standing));
        }
    }
    Ok(routes)
}

#[derive(Clone)]
pub struct Paths {
    link: Arc<Mutex<ClientLink>>,
    defaults: Defaults,
}

impl Paths {
    fn link(&self) -> MutexGuard<'_, ClientLink> {
        nd_sys::lock(&self.link)
    }

    fn snapshot(&self) -> Vec<ClientPathStatus> {
        self.link().session().paths().collect()
    }

    pub fn policy(&self) -> PathPolicy {
        self.link().session().policy().into()
    }

    /// Oldest first.
    pub fn status(&self) -> Vec<PathStatus> {
        self.snapshot().into_iter().map(PathStatus::from).collect()
    }

    pub fn change(&self, change: PathChange) -> Result<()> {
        match change {
            PathChange::Add(path) => {
                let route = self.defaults.route(path)?;
                ensure!(
                    self.snapshot().iter().any(|path| path.connected),
                    "no path is connected, so nothing can show that {path} leads to the same server: try again when one is"
                );
                self.link().session().add_path_as(route, Standing::Unproven)?;
            }
            PathChange::Remove(path) => self.remove(path)?,
            PathChange::Policy(policy) => self.link().session().set_policy(policy.into()),
        }
        Ok(())
    }

    fn remove(&self, path: PathSpec) -> Result<()> {
        let mut all = self.snapshot();
        all.retain(|known| !known.leaving);
        let mut matching: Vec<_> = all.iter().filter(|known| path.matches(known.route)).collect();
        if matching.len() > 1 {
            matching.retain(|known| known.route.source == path.source);
            ensure!(
                matching.len() == 1,
                "several paths match {path}: write it as `nd-client status` does"
            );
        }
        let Some(found) = matching.first() else {
            bail!("it has no path {path}: `nd-client status` lists its paths")
        };
        ensure!(
            all.iter().any(|other| other.id != found.id && other.standing == Standing::Proven),
            "{path} is its last path to the server: add another first"
        );
        self.link().session().remove_path(found.id);
        Ok(())
    }
}

pub struct RdmaLink {
    shared: Paths,
    /// A copy of the link's, which can be polled without the lock.
    fd: OwnedFd,
}

impl RdmaLink {
    pub fn new(server: &Server, spec: &UnitSpec, options: DiskOptions) -> Result<Self> {
        let first = *server.rdma_addresses().first().context("the server does not offer it")?;
        let defaults = Defaults { interface: server.target.interface.clone(), port: first.port() };
        let mut link = ClientLink::new(LinkConfig {
            routes: first_routes(server, &defaults)?,
            policy: server.target.path_policy.into(),
            unit: spec.unit,
            access: options.access,
            plain_name: spec.device.clone(),
            queue_depth: options.rdma_queue_depth,
            max_io_size: options.rdma_io_size,
        })?;
        let fd = link.session().as_fd().try_clone_to_owned()?;
        Ok(Self { shared: Paths { link: Arc::new(Mutex::new(link)), defaults }, fd })
    }

    pub fn paths(&self) -> Paths {
        self.shared.clone()
    }
}

impl Routed for RdmaLink {
    fn endpoints(&self) -> Option<Endpoints> {
        let (source, server) = self.shared.link().session().first_path_addresses()?;
        Some(Endpoints { source, server })
    }
}

impl Link for RdmaLink {
    fn transport(&self) -> Transport {
        Transport::Rdma
    }

    fn connect(&mut self, now: Instant) {
        self.shared.link().connect(now);
    }

    fn abort(&mut self) {
        self.shared.link().abort();
    }

    fn open(&mut self, claim: &Claim) {
        self.shared.link().open(claim);
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.shared.link().submit(id, request, data)
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        self.shared.link().poll(now, report);
    }

    fn has_room(&self, data: usize) -> bool {
        self.shared.link().has_room(data)
    }

    fn transmit(&mut self, now: Instant) {
        self.shared.link().transmit(now);
    }

    fn silent_since(&self) -> Option<Instant> {
        self.shared.link().silent_since()
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.shared.link().prepare_to_sleep(now)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.fd.as_fd())
    }
}

/// The session ends with the disk, whoever still watches its paths.
impl Drop for RdmaLink {
    fn drop(&mut self) {
        self.abort();
    }
}
