//! Starting the core, the groups and the doors, and steering them afterwards.

use crate::backends::search::SearchBackend;
use crate::core::{self, Core, Records, Setup};
use crate::doors::listening::{ListenError, Sockets};
use crate::doors::{HealthCheck, Listening};
use crate::io::disks::{Disks, Ring, Workers};
use crate::io::group::Units;
use crate::io::group_thread::{Group, GroupMail};
use crate::model::backend::Backend;
use crate::model::layout::Layout;
use crate::model::message::{CoreMail, DrainBarrier};
use crate::options::Options;
use nd_base::Transport;
use nd_control::images::Problem;
use nd_control::status::{Activity, TransportStatus};
use nd_proto::extended::packet::{Body, Envelope, MIN_PACKET, Packet};
use nd_sys::datagram::{Outbox, Outlet, Sharing, Socket};
use nd_sys::interfaces::{NoSuchInterface, broadcast_routes, is_directly_attached};
use nd_sys::{Postbox, Waker, mailbox, random_u64};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{io, path::PathBuf, sync::Arc, sync::mpsc, thread};
use tracing::{info, warn};

/// How long a change waits for the last writes to a unit that it takes away.
const DRAIN_LIMIT: Duration = Duration::from_secs(20);

/// Why a server did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The options name an interface that the machine does not have.
    #[error(transparent)]
    Interface(#[from] NoSuchInterface),
    /// A transport that was asked for cannot listen.
    #[error("cannot serve on {transport}: {advice}")]
    Transport {
        /// The transport.
        transport: Transport,
        /// The cause, and what to do about it.
        advice: String,
    },
    /// Every transport is off, or cannot be had on this machine.
    #[error("there is no transport to serve on: turn on --udp, --ip or --rdma")]
    NoTransport,
    /// The record of writers, at this path, is unreadable.
    #[error("cannot read {0:?} ({1}): restore it, or shut the clients down and remove it")]
    Records(PathBuf, io::Error),
    /// There are not enough threads, descriptors or memory.
    #[error(
        "cannot start the poll groups ({0}): ask for fewer with --threads, or raise this user's limits"
    )]
    Resources(#[from] io::Error),
}

impl From<ListenError> for StartError {
    fn from(ListenError { transport, advice }: ListenError) -> Self {
        Self::Transport { transport, advice }
    }
}

/// The data path: the core, the poll groups and their doors. Its threads run until the process ends.
pub struct Server {
    core: Postbox<CoreMail>,
    groups: Vec<Postbox<GroupMail>>,
    interfaces: Vec<String>,
    health: Vec<(Transport, HealthCheck)>,
    /// The search path, if the options have one. It is added to each layout.
    search: Option<Arc<dyn Backend>>,
    /// What does not change.
    activity: Activity,
}

impl Server {
    /// Returns once every transport is listening, and answers by `layout`.
    pub fn start(options: Options, layout: Layout) -> Result<Self, StartError> {
        let sockets: Sockets = Sockets::bind(&options.protocols(), options.host()?)?;
        Self::start_on(options, sockets, layout)
    }

    /// As [`Server::start`], on `sockets` that were bound for `options` before privilege was given up.
    pub(crate) fn start_on(
        options: Options,
        sockets: Sockets,
        mut layout: Layout,
    ) -> Result<Self, StartError> {
        let records_file = options.state_dir.join("writers.json");
        let records = Records::load(&records_file)
            .map_err(|error| StartError::Records(records_file.clone(), error))?;
        let threads: usize = sockets.groups();
        let transports: Vec<(Transport, Listening)> = sockets.listen()?;
        if transports.is_empty() {
            return Err(StartError::NoTransport);
        }

        let (to_core, core_mailbox) = mailbox()?;
        let mut groups: Vec<Group> = Vec::new();
        let mut postboxes: Vec<Postbox<GroupMail>> = Vec::new();
        let mut activity = Activity { threads, io_uring: true, ..Activity::default() };
        for number in 0..threads {
            let (postbox, mailbox) = mailbox()?;
            let units = Units::new(Instant::now(), disks(&mut activity.io_uring)?)?;
            groups.push(Group { number, units, doors: Vec::new(), mailbox, core: to_core.clone() });
            postboxes.push(postbox);
        }
        // Discovery tells nd-client where these two listen.
        let address_of = |wanted: Transport| -> Option<SocketAddr> {
            let (_, listening) = transports.iter().find(|(transport, _)| *transport == wanted)?;
            listening.address
        };
        let port_of =
            |transport: Transport| address_of(transport).map_or(0, |address| address.port());
        let setup = Setup {
            groups: threads,
            udp_port: port_of(Transport::Udp),
            rdma_port: port_of(Transport::Rdma),
            rdma_address: address_of(Transport::Rdma)
                .map(|address| address.ip())
                .filter(|address| !address.is_unspecified()),
            welcomes_stranger: if options.strangers { is_directly_attached } else { |_| false },
        };
        let mut health: Vec<(Transport, HealthCheck)> = Vec::new();
        for (transport, listening) in transports {
            let address: String = listening.description;
            info!("serving on {transport}, at {address}");
            activity
                .transports
                .insert(transport, TransportStatus { address, ..TransportStatus::default() });
            for (number, door) in listening.doors {
                groups[number].doors.push(door);
            }
            if let Some(check) = listening.health {
                health.push((transport, check));
            }
        }

        for group in groups {
            thread::Builder::new()
                .name(format!("group-{}", group.number))
                .spawn(move || group.run())?;
        }
        let search: Option<Arc<dyn Backend>> = match options.search_path {
            Some(path) => Some(Arc::new(SearchBackend::start(path)?)),
            None => None,
        };
        layout.backends.extend(search.clone());
        let records: Records = records.unwrap_or_else(|| Records::new(random_u64()));
        let core: Core = Core::new(Instant::now(), setup, records, layout);
        let waker: Waker = Waker::new()?;
        let to_groups: Vec<Postbox<GroupMail>> = postboxes.clone();
        let (start, wait) = DrainBarrier::new();
        thread::Builder::new().name("core".into()).spawn(move || {
            core::thread::run(core, core_mailbox, waker, to_groups, &records_file, start)
        })?;
        while !wait(DRAIN_LIMIT) {
            warn!(
                "still waiting for the disk that holds the state folder: check that disk, and see `dmesg`"
            );
        }
        Ok(Self {
            core: to_core,
            groups: postboxes,
            interfaces: options.interfaces,
            health,
            search,
            activity,
        })
    }

    /// Serves `layout`. It returns once no write can land that `layout` forbids, or gives up waiting on a stuck disk.
    /// Even then nobody is given those bytes until the write has landed.
    pub fn apply(&self, mut layout: Layout) {
        layout.backends.extend(self.search.clone());
        // A step of its own, since an open unit that grows would otherwise have the bytes at once.
        if !layout.reserved.is_empty() {
            self.change(|barrier| CoreMail::Reserve(layout.reserved.clone(), barrier));
        }
        self.change(|barrier| CoreMail::Apply(layout.into(), barrier));
    }

    /// Records which units this machine has written through their local devices.
    pub fn review_locals(&self) {
        self.change(CoreMail::ReviewLocks);
    }

    /// Records how far each open clone has got, so that an older copy of one is noticed after a restart.
    pub fn checkpoint(&self) {
        self.change(CoreMail::Checkpoint);
    }

    fn change(&self, mail: impl FnOnce(DrainBarrier) -> CoreMail) {
        let (barrier, wait) = DrainBarrier::new();
        self.core.post(mail(barrier));
        if !wait(DRAIN_LIMIT) {
            warn!(
                "the table has changed, but a disk has yet to finish writes from before the change: check that disk, since opens of those bytes wait for it"
            );
        }
    }

    /// Makes every client drop what it has cached of public units. One that misses the broadcast hears in its session.
    pub fn flush_public(&self) -> io::Result<()> {
        let (reply, answer) = mpsc::channel();
        self.core.post(CoreMail::FlushPublic(reply));
        let state = answer.recv().map_err(io::Error::other)?;
        let notice = Packet {
            envelope: Envelope { from_server: true, channel: 0, session: 0 },
            body: Body::PublicFlush { state },
        };
        let mut outbox =
            Outbox::new(&Socket::udp((Ipv4Addr::UNSPECIFIED, 0).into(), Sharing::Alone)?)?;
        for route in broadcast_routes(&self.interfaces, nd_proto::NOTICE_PORT) {
            outbox.send(route, &mut |buffer| Some(notice.emit(&mut buffer[..MIN_PACKET])));
        }
        outbox.flush();
        Ok(())
    }

    /// What is wrong with the transports. Each finding begins with its transport's name and a colon.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems: Vec<Problem> = Vec::new();
        for (transport, check) in &self.health {
            for mut problem in check() {
                problem.finding = format!("{transport}: {}", problem.finding);
                problems.push(problem);
            }
        }
        problems
    }

    /// What the poll groups are doing, and have done.
    pub fn status(&self) -> Activity {
        let (reply, reports) = mpsc::channel();
        for group in &self.groups {
            group.post(GroupMail::Report(reply.clone()));
        }
        drop(reply);
        let mut activity = self.activity.clone();
        for report in reports {
            for (transport, counters) in report.carried {
                activity.transports.entry(transport).or_default().counters += counters;
            }
            for (transport, count) in report.resent_packets {
                activity.transports.entry(transport).or_default().resent_packets += count;
            }
            activity.open_units.extend(report.open_units);
            activity.sessions.extend(report.sessions);
        }
        activity.open_units.sort_by(|a, b| (&a.client, &a.unit).cmp(&(&b.client, &b.unit)));
        activity.sessions.sort_by_key(|session| (session.address, session.transport));
        activity
    }
}

fn disks(has_io_uring: &mut bool) -> io::Result<Box<dyn Disks>> {
    match has_io_uring.then(Ring::new) {
        Some(Ok(ring)) => return Ok(Box::new(ring)),
        Some(Err(error)) => warn!(
            "io_uring is not available ({error}), so disks are reached through threads, which is slower"
        ),
        None => {}
    }
    *has_io_uring = false;
    Ok(Box::new(Workers::new()?))
}
