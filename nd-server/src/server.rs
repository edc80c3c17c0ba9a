//! Starting the core, the groups and the doors, and steering them afterwards.

use crate::backends::search::{SearchPath, errands::Errands};
use crate::core::thread::CoreMail;
use crate::core::{self, Core, Records, Setup};
use crate::doors::listening::{Doors, Sockets, address_of};
use crate::doors::{Listening, nbd};
use crate::io::disks::{Disks, Ring, Workers};
use crate::io::group::Units;
use crate::io::group::thread::{Group, GroupMail};
use crate::model::layout::Layout;
use crate::model::message::DrainBarrier;
use nd_base::Transport;
use nd_control::images::Problem;
use nd_control::status::{Activity, TransportStatus};
use nd_proto::extended::packet::{Body, Envelope, MIN_PACKET, Packet};
use nd_sys::datagram::{Outbox, Outlet, Sharing, Socket};
use nd_sys::interfaces::{NoSuchInterface, broadcast_routes, is_directly_attached};
use nd_sys::{Postbox, mailbox, random_u64};
use rtrs::verbs::Health;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{io, path::PathBuf, sync::Arc, sync::mpsc, thread};
use tracing::{info, warn};

/// How long a change waits for the last writes to a unit that it takes away.
const DRAIN_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listen {
    Off,
    /// At the default address.
    On,
    At(SocketAddr),
}

/// A transport that is left at None is offered if the machine can. One that is asked for must work.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub state_dir: PathBuf,
    pub threads: Option<usize>,
    /// Empty means all.
    pub interfaces: Vec<String>,
    pub raw_ip: Option<bool>,
    /// If None, it goes with raw IP.
    pub classic: Option<bool>,
    pub udp: Option<Listen>,
    pub rdma: Option<Listen>,
    pub rdma_limits: rtrs::ServerConfig,
    /// These three are off unless asked for.
    pub nbd: Option<Listen>,
    pub nvme_tcp: Option<Listen>,
    pub nvme_rdma: Option<Listen>,
    pub nbd_tls: Option<nbd::TlsSettings>,
    /// Whether machines that are in no table may read public units from a directly attached network.
    pub strangers: bool,
    pub search_path: Option<SearchPath>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Interface(#[from] NoSuchInterface),
    #[error("cannot serve on {transport}: {advice}")]
    Transport { transport: Transport, advice: String },
    #[error("there is no transport to serve on: turn on --udp, --ip or --rdma")]
    NoTransport,
    #[error("cannot read {0:?} ({1}): restore it, or shut the clients down and remove it")]
    Records(PathBuf, io::Error),
    #[error(
        "cannot start the poll groups ({0}): ask for fewer with --threads, or raise this user's limits"
    )]
    Resources(#[from] io::Error),
}

/// Its threads run until the process ends.
pub struct Server {
    core: Postbox<CoreMail>,
    groups: Vec<Postbox<GroupMail>>,
    interfaces: Vec<String>,
    rdma: Vec<(Transport, Arc<Health>)>,
    /// What does not change.
    activity: Activity,
}

impl Server {
    /// Returns once every transport is listening, and answers by `layout`.
    pub fn start(options: Options, layout: Layout) -> Result<Self, StartError> {
        let sockets: Sockets = Sockets::bind(&options)?;
        Self::start_on(options, sockets, layout)
    }

    /// As [`Server::start`], on `sockets` that were bound for `options` before privilege was given up.
    pub fn start_on(
        options: Options,
        sockets: Sockets,
        layout: Layout,
    ) -> Result<Self, StartError> {
        let records_file = options.state_dir.join("writers.json");
        let records = Records::load(&records_file)
            .map_err(|error| StartError::Records(records_file.clone(), error))?;
        let threads: usize = sockets.groups;
        let Doors { transports, rdma } = sockets.listen(&options)?;

        let (to_core, core_mailbox) = mailbox()?;
        let (mut groups, mut postboxes): (Vec<Group>, Vec<Postbox<GroupMail>>) =
            (Vec::new(), Vec::new());
        let mut activity = Activity { threads, io_uring: true, ..Activity::default() };
        for number in 0..threads {
            let (postbox, mailbox) = mailbox()?;
            let units = Units::new(Instant::now(), disks(&mut activity.io_uring)?)?;
            groups.push(Group { number, units, doors: Vec::new(), mailbox, core: to_core.clone() });
            postboxes.push(postbox);
        }
        let port_of = |transport: Transport| {
            transports.iter().find(|open| open.transport == transport).map_or(0, |open| open.port)
        };
        let setup = Setup {
            groups: threads,
            udp_port: port_of(Transport::Udp),
            rdma_port: port_of(Transport::Rdma),
            rdma_address: address_of(options.rdma, 0)
                .map(|address| address.ip())
                .filter(|address| !address.is_unspecified()),
            welcomes_stranger: if options.strangers { is_directly_attached } else { |_| false },
        };
        for Listening { transport, address, doors, .. } in transports {
            info!("serving on {transport}, at {address}");
            activity
                .transports
                .insert(transport, TransportStatus { address, ..TransportStatus::default() });
            doors.into_iter().for_each(|(number, door)| groups[number].doors.push(door));
        }

        for group in groups {
            thread::Builder::new()
                .name(format!("group-{}", group.number))
                .spawn(move || group.run())?;
        }
        let librarian = layout
            .library
            .clone()
            .map(|library| core::thread::start_librarian(library, to_core.clone()))
            .transpose()?;
        let core = Core::new(
            Instant::now(),
            setup,
            records.unwrap_or_else(|| Records::new(random_u64())),
            layout,
        );
        let errands =
            options.search_path.map(|path| Errands::start(&path, &to_core)).transpose()?;
        let (to_groups, (start, wait)) = (postboxes.clone(), DrainBarrier::new());
        thread::Builder::new().name("core".into()).spawn(move || {
            core::thread::run(
                core,
                core_mailbox,
                to_groups,
                errands,
                librarian,
                &records_file,
                start,
            )
        })?;
        while !wait(DRAIN_LIMIT) {
            warn!("still waiting for the disk that holds the state folder");
        }
        Ok(Self {
            core: to_core,
            groups: postboxes,
            interfaces: options.interfaces,
            rdma,
            activity,
        })
    }

    /// Serves `layout`. It returns once no write can land that `layout` forbids, or gives up waiting on a stuck disk.
    /// Even then nobody is given those bytes until the write has landed.
    pub fn apply(&self, layout: Layout) {
        // A step of its own, since an open unit that grows would otherwise have the bytes at once.
        if !layout.reserved.is_empty() {
            self.change(|barrier| CoreMail::Reserve(layout.reserved.clone(), barrier));
        }
        self.change(|barrier| CoreMail::Apply(layout.into(), barrier));
    }

    /// Records which units this machine has written through their local devices.
    pub fn review_locals(&self) {
        self.change(CoreMail::ReviewLocals);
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
                "the table has changed, but a disk has yet to finish writes from before the change"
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

    /// Each finding begins with its transport's name and a colon.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems: Vec<Problem> = Vec::new();
        for (transport, health) in &self.rdma {
            if let Some(error) = health.outage() {
                problems.push(Problem::fault(
                    format!("{transport}: no connection can be made ({error})"),
                    "see that `rdma link` shows the adapter, and that it has the address. The server keeps trying",
                ));
            }
            // An NVMe host must be ready to invalidate its own keys.
            if *transport == Transport::Rdma {
                problems.extend(health.addresses_without_invalidation().into_iter().map(|local| {
                    Problem::warning(
                        format!("{transport}: the adapter at {local} cannot post SEND_WITH_INV, so reads hang on an rnbd_client older than Linux 6.12"),
                        "use nd-client or a newer kernel there, or another adapter here",
                    )
                }));
            }
        }
        problems
    }

    pub fn status(&self) -> Activity {
        let (reply, reports) = mpsc::channel();
        self.groups.iter().for_each(|group| group.post(GroupMail::Report(reply.clone())));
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
