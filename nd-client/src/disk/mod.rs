//! A unit as a disk that never fails for want of its server.

mod candidate;
pub mod engine;
mod journal;
mod outage;
mod queue;

pub use engine::{Fault, MAX_REQUEST};
pub(crate) use outage::{NOT_RESPONDING, PATIENCE, SERVER_IS_BACK};
pub use queue::MAX_REQUESTS;

use crate::identity::{WriterLock, this_holder, uptime};
use crate::{console::say, nd_link::NdLink, target::Server};
use anyhow::{Context, Result, anyhow, bail, ensure};
use engine::{Engine, Setup};
use nd_base::{Access, BlockDevice, Geometry, Link, Progress, Request, Transport, UnitName};
use nd_sys::{Region, random_u64, wait_readable};
use rnbd::{ClientLink, LinkConfig};
use rtrs::{Policy, Route};
use std::{net::IpAddr, os::fd::BorrowedFd, time::Instant};

#[derive(Clone, Copy, Debug)]
pub struct DiskOptions {
    /// A public unit is opened read-only whatever this says.
    pub access: Access,
    /// Bytes of writes that are kept until a flush covers them. The disk flushes by itself when half is used.
    pub write_buffer: usize,
    /// Bytes that may be under way in each direction on UDP or raw IP.
    pub window: usize,
}

/// Small enough to be locked in the memory of a diskless machine.
impl Default for DiskOptions {
    fn default() -> Self {
        Self { access: Access::ReadWrite, write_buffer: 4 << 20, window: 384 << 10 }
    }
}

impl DiskOptions {
    /// For a program whose memory is not locked, and costs only as it is used.
    pub fn roomy(access: Access) -> Self {
        Self { access, write_buffer: 64 << 20, window: 2 << 20 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskStatus {
    pub server: IpAddr,
    /// None while I/O waits for the server.
    pub transport: Option<Transport>,
}

/// Dropping it closes the unit without a flush.
pub struct Disk {
    engine: Engine,
    geometry: Geometry,
    server: IpAddr,
    _lock: Option<WriterLock>,
}

impl Disk {
    /// Blocks until the unit is open, is refused, or the server's timeout has passed.
    pub fn open(server: &Server, unit: UnitName, mut options: DiskOptions) -> Result<Self> {
        if unit.is_public() {
            options.access = Access::ReadOnly;
        }
        let name = server
            .state
            .map_or_else(|| server.to_string(), |state| format!("{:016x}", state.server_id));
        let lock = options.access.writes().then(|| WriterLock::take(&name, unit)).transpose()?;

        let choice = server.target.transport;
        let (mut links, mut missing) = (Vec::new(), Vec::new());
        for transport in [Transport::Rdma, Transport::Udp, Transport::Ip]
            .into_iter()
            .filter(|transport| choice.uses(*transport))
        {
            match make_link(server, transport, unit, options) {
                Ok(link) => links.push((link, choice.carries_data_on(transport))),
                Err(error) if choice.carries_data_on(transport) => {
                    missing.push((transport, format!("{error:#}")))
                }
                Err(_) => {}
            }
        }
        if !links.iter().any(|(_, carries_data)| *carries_data) {
            let reasons: Vec<String> = missing
                .iter()
                .map(|(transport, why)| format!("cannot use {transport}: {why}"))
                .collect();
            bail!(reasons.join("; "));
        }

        let setup = Setup {
            unit,
            server: server.address(),
            state: server.state,
            holder: this_holder()?,
            uptime: uptime()?,
            timeout: server.target.timeout,
            missing,
            waiting_disks: server.waiting_disks.clone(),
            say,
            seed: random_u64(),
        };
        let journal_size = if options.access.writes() {
            options.write_buffer.max(2 * MAX_REQUEST as usize)
        } else {
            4096
        };
        let journal = Region::with_buffers(1, journal_size)?
            .1
            .pop()
            .context("no memory for the write buffer")?;
        let mut engine = Engine::new(Instant::now(), setup, links, journal);
        loop {
            engine.poll(Instant::now(), &mut |_| {});
            match (engine.fault(), engine.geometry()) {
                (Some(fault), _) => {
                    return Err(anyhow!(fault).context(format!("cannot open {unit} on {server}")));
                }
                (None, Some(geometry)) => {
                    return Ok(Self { engine, geometry, server: server.address(), _lock: lock });
                }
                (None, None) => sleep(&mut engine, None),
            }
        }
    }

    /// Why it has stopped for good. Every request then fails with EIO.
    pub fn fault(&self) -> Option<Fault> {
        self.engine.fault()
    }

    pub fn status(&self) -> DiskStatus {
        DiskStatus { server: self.server, transport: self.engine.transport() }
    }
}

fn make_link(
    server: &Server,
    transport: Transport,
    unit: UnitName,
    options: DiskOptions,
) -> Result<Box<dyn Link>> {
    match transport {
        Transport::Rdma => {
            let routes = server
                .rdma_addresses()
                .into_iter()
                .map(|server| Route { source: None, server })
                .collect::<Vec<Route>>();
            ensure!(!routes.is_empty(), "the server does not offer it");
            let config = LinkConfig {
                routes,
                policy: Policy::default(),
                unit,
                access: options.access,
                plain_name: None,
            };
            Ok(Box::new(ClientLink::new(config)?))
        }
        Transport::Udp | Transport::Ip => {
            Ok(Box::new(NdLink::new(server, transport, unit, options.access, options.window)?))
        }
    }
}

fn sleep(engine: &mut Engine, other: Option<BorrowedFd<'_>>) {
    let now = Instant::now();
    let deadline = engine.prepare_to_sleep(now);
    if deadline > now {
        wait_readable(engine.fds().chain([other]), Some(deadline));
    }
}

impl BlockDevice for Disk {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        self.engine.submit(tag, request, data)
    }

    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        self.engine.poll(Instant::now(), report);
    }

    fn wait(&mut self, other: Option<BorrowedFd<'_>>) {
        sleep(&mut self.engine, other);
    }
}
