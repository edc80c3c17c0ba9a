//! A unit as a disk that never fails for want of its server.

mod boot;
pub mod engine;
mod journal;
mod journal_index;
mod links;
mod options;
mod outage;
mod queue;
mod spin;

#[doc(hidden)]
pub use crate::recovery::DiskRecord as Bearings;
pub use crate::recovery::DiskRecord;
pub use engine::{Fault, MAX_REQUEST};
pub(crate) use links::Paths;
pub use options::DiskOptions;
pub(crate) use options::WhenFull;
pub use queue::MAX_REQUESTS;

use crate::budget::MemoryBudget;
use crate::discovery;
use crate::identity::{WriterLock, this_holder, uptime};
use crate::recovery;
use crate::target::{Choice, Server, Target};
use crate::unit_spec::UnitSpec;
use anyhow::{Context, Result, anyhow, ensure};
use boot::Boot;
use engine::{Engine, Setup};
use links::{Links, pooled};
use nd_base::{
    Access, BlockDevice, Geometry, Op, Progress, Refusal, Request, ServerState, Transport,
};
use nd_sys::{Buffer, Region, random_u64, wait_readable};
use pool::Description;
use std::net::IpAddr;
use std::sync::{Arc, atomic::AtomicUsize};
use std::{fs::File, os::fd::BorrowedFd, time::Duration, time::Instant};

/// A server that was taken to speak RNBD alone may only have been slow, and then has another port for RDMA. So it is
/// asked on nd this often until the unit opens.
const REDISCOVERY_INTERVAL: Duration = Duration::from_secs(3);

/// How a disk is connected at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskStatus {
    /// The address at which its server first answered.
    pub server: IpAddr,
    /// None while I/O waits for the server.
    pub transport: Option<Transport>,
    /// As last heard. None for a server that does not speak extended nd.
    pub state: Option<ServerState>,
}

/// An open unit, which holds its requests while the server is away. Dropping it closes the unit without a flush.
pub struct Disk {
    engine: Engine,
    boot: Option<Box<Boot>>,
    record: DiskRecord,
    server: IpAddr,
    paths: Option<Paths>,
    spinner: spin::Spinner,
    _locks: Vec<WriterLock>,
}

impl Disk {
    /// Blocks until the unit is open, is refused, or the server's timeout has passed.
    pub fn open(server: &Server, spec: &UnitSpec, options: DiskOptions) -> Result<Self> {
        let is_taken = options.access.writes() && recovery::has_writer(spec.unit, server);
        ensure!(!is_taken, "cannot open {spec}: {}", Refusal::Busy);
        Self::open_in(server, spec, options, None)
    }

    /// As `open`. The journal is kept in `journal`, an empty file in memory, where `resume` can find it.
    pub(crate) fn open_in(
        server: &Server,
        spec: &UnitSpec,
        options: DiskOptions,
        journal: Option<&File>,
    ) -> Result<Self> {
        let mut disk = Self::unopened(server, spec, options, journal, None)?;
        let may_speak_nd: bool = server.state.is_none() && server.target.transport == Choice::Rdma;
        let mut ask_again_at: Instant = Instant::now() + REDISCOVERY_INTERVAL;
        loop {
            disk.engine.poll(Instant::now(), &mut |_| {});
            if disk.fault() == Some(Fault::Refused(Refusal::Pooled)) && disk.record.pool.is_none() {
                drop(disk);
                let pool = pooled::describe(server, spec, options)
                    .with_context(|| format!("cannot open {spec} on {server}"))?;
                disk = Self::unopened(server, spec, options, journal, Some(pool))?;
            } else if let Some(fault) = disk.fault() {
                return Err(anyhow!(fault).context(format!("cannot open {spec} on {server}")));
            } else if let Some(geometry) = disk.engine.geometry() {
                disk.record.geometry = geometry;
                disk.record.version = disk.engine.table_version();
                return Ok(disk);
            } else if may_speak_nd && Instant::now() >= ask_again_at {
                if let Some(server) = discovery::locate_again(server)? {
                    drop(disk);
                    return Self::open_in(&server, spec, options, journal);
                }
                ask_again_at = Instant::now() + REDISCOVERY_INTERVAL;
            }
            disk.wait(None);
        }
    }

    /// Takes over from a process that was killed. It does not wait for the server.
    pub(crate) fn resume(
        target: &Target,
        spec: &UnitSpec,
        saved: &DiskRecord,
        journal: &File,
        options: DiskOptions,
        waiting_disks: Arc<AtomicUsize>,
    ) -> Result<Self> {
        ensure!(
            spec.to_string() == saved.unit,
            "{} is still attached as {:?}: attach that",
            spec.unit,
            saved.unit
        );
        let target = Target { transport: saved.transport, ..target.clone() }.with_key_read()?;
        ensure!(
            target.secret.is_some() || !saved.is_keyed,
            "{} was attached with a key: give it with --key",
            spec.unit
        );
        let server = Server {
            target,
            addresses: saved.addresses.clone(),
            state: saved.state,
            waiting_disks,
        };
        let mut disk = Self::unopened(
            &server,
            spec,
            DiskOptions { access: saved.access, ..options },
            Some(journal),
            saved.pool,
        )?;
        disk.engine.resume(saved.geometry, saved.version, saved.open_id);
        Ok(Self { record: saved.clone(), ..disk })
    }

    fn unopened(
        server: &Server,
        spec: &UnitSpec,
        mut options: DiskOptions,
        journal: Option<&File>,
        pool: Option<Description>,
    ) -> Result<Self> {
        let unit = spec.unit;
        if unit.is_public() {
            options.access = Access::ReadOnly;
        }
        // A device is opened with no claim, so its server alone keeps a second writer out.
        let is_unit = spec.device.is_none();
        let names = match pool {
            _ if !is_unit || !options.access.writes() => Vec::new(),
            Some(pool) => vec![format!("pool-{:016x}", pool.identity)],
            None => server.names(),
        };
        let locks = names.iter().map(|name| WriterLock::take(name, unit)).collect::<Result<_>>()?;
        let Links { made: links, missing, paths } = match &pool {
            Some(pool) => Links {
                made: vec![(pooled::link(server, spec, options, pool)?, true)],
                ..Links::default()
            },
            None => Links::new(server, spec, options)?,
        };

        let setup = Setup {
            unit,
            server: server.address(),
            state: server.state.filter(|_| is_unit && pool.is_none()),
            holder: this_holder()?,
            uptime: uptime()?,
            timeout: server.target.timeout,
            missing,
            waiting_disks: server.waiting_disks.clone(),
            say: options.say,
            seed: random_u64(),
        };
        let wanted = if paths.is_some() { options.rdma_write_buffer } else { options.write_buffer };
        let journal_size =
            if options.access.writes() { wanted.max(2 * MAX_REQUEST as usize) } else { 4096 };
        let journal = journal_memory(journal_size, journal).with_context(|| {
            format!("cannot make the write buffer of {unit}: free some memory, or room in /dev")
        })?;
        let record = DiskRecord {
            unit: spec.to_string(),
            access: options.access,
            transport: server.target.transport,
            addresses: server.addresses.clone(),
            state: server.state,
            version: None,
            open_id: setup.seed,
            is_keyed: server.target.secret.is_some(),
            pool,
            geometry: Geometry::default(),
        };
        let mut engine: Engine = Engine::new(Instant::now(), setup, links, journal);
        if options.access == Access::Migration {
            engine.write_through();
        }
        Ok(Self {
            engine,
            boot: None,
            record,
            server: server.address(),
            paths,
            spinner: spin::Spinner::new(),
            _locks: locks,
        })
    }

    /// For the root of a machine that is booting, before its first request. If it is a clone, its reads are now served
    /// from its image's boot set, as far as `budget` allows, and are reported to the server. Tags must be below 2^48.
    pub fn begin_boot(&mut self, budget: MemoryBudget) {
        let is_only_writer: bool = self.record.access == Access::ReadWrite;
        let is_fit: bool = is_only_writer && budget.boot_set() > 0 && self.is_open_and_idle();
        if is_fit && self.engine.takes_commands() {
            self.boot = Some(Box::new(Boot::begin(&mut self.engine, budget.boot_set())));
        }
    }

    /// From now on a change or flush that the server has no room for waits, and does not fail.
    pub fn wait_when_full(&mut self) {
        self.engine.wait_when_full();
    }

    pub(crate) fn record(&self) -> DiskRecord {
        self.record.clone()
    }

    /// Why it has stopped for good. Every request then fails with EIO.
    pub fn fault(&self) -> Option<Fault> {
        self.engine.fault()
    }

    /// None unless it can use RDMA.
    pub(crate) fn paths(&self) -> Option<Paths> {
        self.paths.clone()
    }

    pub(crate) fn is_open_and_idle(&self) -> bool {
        self.engine.is_open_and_idle() && self.boot.as_ref().is_none_or(|boot| boot.is_idle())
    }

    /// Closes the unit without a flush. The next `poll` starts to open it again, as after an outage.
    pub(crate) fn close_until_polled(&mut self) {
        self.engine.close(Instant::now());
    }

    /// As [`BlockDevice::wait`], for several other descriptors. If it must sleep, it does so within `around`.
    pub(crate) fn wait_for<const N: usize>(
        &mut self,
        others: [Option<BorrowedFd<'_>>; N],
        around: impl FnOnce(&dyn Fn()),
    ) {
        let now = Instant::now();
        let of_boot: Option<Instant> = self.boot.as_ref().and_then(|boot| boot.deadline(now));
        let deadline: Instant = self.engine.prepare_to_sleep(now);
        let deadline: Instant = of_boot.map_or(deadline, |at| at.min(deadline));
        let fds = || self.engine.fds().chain(others);
        if deadline <= now {
            return;
        }
        let is_readable: bool = self.engine.is_waiting() && self.spinner.spin(now, fds);
        if !is_readable {
            around(&|| {
                wait_readable(fds(), Some(deadline));
            });
        }
    }

    /// How it is connected now.
    pub fn status(&self) -> DiskStatus {
        DiskStatus {
            server: self.server,
            transport: self.engine.transport(),
            state: self.engine.server_state(),
        }
    }
}

/// A file that already holds a journal keeps its size.
fn journal_memory(size: usize, file: Option<&File>) -> Result<Buffer> {
    let Some(file) = file else {
        return Region::with_buffers(1, size)?.1.pop().context("it is empty");
    };
    if file.metadata()?.len() == 0 {
        // A container's /dev may be small, and must keep room for others.
        let free = nix::sys::statvfs::fstatvfs(file)
            .map(|room| room.blocks_available() * room.fragment_size());
        let share: usize = free.map_or(0, |free| (free / 4) as usize >> 20 << 20);
        let size: usize = size.min(share.max(DiskOptions::default().write_buffer));
        nix::fcntl::posix_fallocate(file, 0, size.try_into()?)?;
    }
    // SAFETY: the file is in a folder that only root may enter, and only the one daemon that serves the unit opens it. That daemon
    // drops a unit's disk before it makes another on the same file.
    Ok(unsafe { Buffer::map_file(file) }?)
}

impl BlockDevice for Disk {
    fn geometry(&self) -> Geometry {
        self.record.geometry
    }

    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        match &mut self.boot {
            Some(boot) if request.op == Op::Read => {
                return boot.read(&mut self.engine, tag, request);
            }
            Some(boot) => boot.note_change(&request),
            None => {}
        }
        self.engine.submit(tag, request, data)
    }

    fn submit_with(
        &mut self,
        tag: u64,
        request: Request,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> bool {
        if let Some(boot) = &mut self.boot {
            boot.note_change(&request);
        }
        self.engine.submit_with(tag, request, fill)
    }

    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        match &mut self.boot {
            Some(boot) => boot.poll(Instant::now(), &mut self.engine, report),
            None => self.engine.poll(Instant::now(), report),
        }
    }

    fn wait(&mut self, other: Option<BorrowedFd<'_>>) {
        self.wait_for([other], |sleep| sleep());
    }
}
