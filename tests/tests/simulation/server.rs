//! One run of the server process: the real core, and a real group and nd door for each lane.

use crate::Shared;
use crate::disk::{Backlog, OpenPlatter, Platter};
use crate::model::SECTORS;
use crate::network::{LANES, MAX_PACKET, Network, Packet};
use nd_base::{Sectors, TableVersion, UnitName};
use nd_control::images::Stage;
use nd_server::core::{Core, Records, Setup};
use nd_server::doors::nd::Sessions;
use nd_server::group::Units;
use nd_server::layout::{Client, Layout, Place, Unit};
use nd_server::message::{DrainBarrier, HandleId, Identity, ToCore, ToGroup};
use nd_server::progress::{Progress, Sighting};
use nd_sys::datagram::{Datagram, Outlet, Route};
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));

/// What outlasts the process.
pub struct Machine {
    pub platter: Shared<Platter>,
    pub version: u32,
    pub is_on: bool,
    pub disk_stalls: bool,
    pub records: Option<Vec<u8>>,
    pub is_state_folder_full: bool,
    progress: Arc<Progress>,
    /// By the client's boot: the version under which it first had the unit.
    pub began_under: BTreeMap<u64, u32>,
}

impl Machine {
    pub fn new(platter: Platter) -> Self {
        Self {
            platter: Shared::new(platter),
            version: 0,
            is_on: true,
            disk_stalls: true,
            records: None,
            progress: Arc::default(),
            is_state_folder_full: false,
            began_under: BTreeMap::new(),
        }
    }

    pub fn stamp(&self) -> TableVersion {
        TableVersion { version: self.version, era: self.version }
    }

    fn layout(&self) -> Layout {
        let place = Place { size: Sectors(SECTORS as u64), ..Place::default() };
        let root = Unit {
            place,
            store: Some(Arc::new(OpenPlatter::new(&self.platter))),
            ..Unit::default()
        };
        let client = Client {
            name: "client".into(),
            addresses: vec![CLIENT],
            units: [(UnitName::ROOT, root)].into(),
            ..Client::default()
        };
        let mut layout = Layout::new(self.stamp(), self.is_on, vec![client], BTreeMap::new());
        layout.progress = self.progress.clone();
        layout
    }

    pub fn serve_kernel(&self) {
        self.progress.note(
            0,
            Sighting { name: Some("client"), ..Sighting::default() },
            Stage::Kernel,
        );
    }
}

struct Group {
    units: Units,
    sessions: Sessions,
    backlog: Shared<Backlog>,
    /// Messages between threads keep their order but take their time.
    to_core: VecDeque<(Instant, ToCore)>,
    from_core: VecDeque<(Instant, ToGroup)>,
    /// The boots whose first opens await the core's answer.
    first_opens: BTreeMap<HandleId, u64>,
}

struct Lane<'a>(usize, &'a Shared<Network>);

impl Outlet for Lane<'_> {
    fn send(&mut self, _: Route, fill: &mut dyn FnMut(&mut [u8]) -> Option<usize>) -> bool {
        let mut buffer = [0; MAX_PACKET];
        let length = fill(&mut buffer);
        length
            .map(|length| {
                self.1.get().send(Packet {
                    lane: self.0,
                    is_for_server: false,
                    bytes: buffer[..length].into(),
                })
            })
            .is_some()
    }
}

pub struct Server {
    core: Core,
    groups: [Group; 2],
    network: Shared<Network>,
    random: fastrand::Rng,
}

impl Server {
    pub fn start(
        now: Instant,
        machine: &mut Machine,
        network: Shared<Network>,
        mut random: fastrand::Rng,
    ) -> Self {
        let records = machine
            .records
            .as_ref()
            .map_or_else(|| Records::new(1), |text| Records::parse(text).unwrap());
        let setup = Setup {
            groups: 2,
            udp_port: 1,
            rdma_port: 0,
            rdma_address: None,
            welcomes_stranger: |_| false,
        };
        let groups = LANES.map(|transport| {
            let backlog = Shared::new(Backlog::new(now, machine.disk_stalls, random.fork()));
            let mut secrets = random.fork();
            Group {
                units: Units::new(now, Box::new(backlog.clone())).unwrap(),
                sessions: Sessions::new(now, transport, Box::new(move || secrets.u64(..))),
                backlog,
                to_core: VecDeque::new(),
                from_core: VecDeque::new(),
                first_opens: BTreeMap::new(),
            }
        });
        let mut server = Self {
            core: Core::new(now, setup, records, machine.layout()),
            groups,
            network,
            random,
        };
        server.run_core(now, machine);
        for group in &mut server.groups {
            for (_, message) in group.from_core.drain(..) {
                group.units.on_message(message);
            }
        }
        server
    }

    pub fn die(self) {
        for group in self.groups.iter() {
            group.backlog.get().abandon();
        }
    }

    pub fn reload(&mut self, machine: &Machine, barrier: Option<DrainBarrier>) {
        self.core.apply(machine.layout(), barrier);
    }

    pub fn receive(&mut self, now: Instant, packet: &Packet) {
        let Group { units, sessions, .. } = &mut self.groups[packet.lane];
        let datagram = Datagram {
            route: Route::to((CLIENT, 9).into()),
            arrived_on: 1,
            is_broadcast: false,
            bytes: &packet.bytes,
        };
        sessions.receive(
            now,
            datagram,
            &|| MAX_PACKET,
            units,
            &mut Lane(packet.lane, &self.network),
        );
    }

    fn run_core(&mut self, now: Instant, machine: &mut Machine) {
        for (number, group) in self.groups.iter_mut().enumerate() {
            while let Some((_, message)) = group.to_core.pop_front_if(|(at, _)| *at <= now) {
                if let ToCore::Open { handle, request } = &message
                    && let Identity::Claim(claim @ nd_base::Claim { resume: false, .. }) =
                        request.identity
                {
                    group.first_opens.insert(*handle, claim.holder.boot);
                }
                self.core.on_message(now, number, message);
            }
        }
        let messages = self.core.settle_with(now, |records| {
            if machine.is_state_folder_full {
                return Err(std::io::ErrorKind::StorageFull.into());
            }
            machine.records = Some(records.to_text()?);
            Ok(())
        });
        for (number, message) in messages {
            if let ToGroup::Opened { handle, result: Ok(_) } = &message
                && let Some(boot) = self.groups[number].first_opens.remove(handle)
            {
                machine.began_under.insert(boot, machine.version);
            }
            self.groups[number]
                .from_core
                .push_back((now + Duration::from_micros(self.random.u64(..3000)), message));
        }
    }

    /// Does all that is due, and returns when more will be.
    pub fn run(&mut self, now: Instant, machine: &mut Machine) -> Option<Instant> {
        self.run_core(now, machine);
        for (lane, Group { units, sessions, backlog, to_core, from_core, .. }) in
            self.groups.iter_mut().enumerate()
        {
            backlog.get().now = now;
            while let Some((_, message)) = from_core.pop_front_if(|(at, _)| *at <= now) {
                units.on_message(message);
            }
            loop {
                sessions.take_requests(now, units);
                units.poll_disks(now);
                while let Some((_, event)) = units.next_event() {
                    sessions.on_event(now, event, units);
                }
                sessions.transmit(now, units, &mut Lane(lane, &self.network));
                if !units.has_work() {
                    break;
                }
            }
            to_core.extend(
                units
                    .messages_for_core()
                    .map(|message| (now + Duration::from_micros(self.random.u64(..3000)), message)),
            );
        }
        let of_group = |group: &Group| {
            let mail = [
                group.to_core.front().map(|(at, _)| *at),
                group.from_core.front().map(|(at, _)| *at),
            ];
            mail.into_iter().chain([group.sessions.deadline(), group.backlog.get().deadline()])
        };
        self.groups.iter().flat_map(of_group).chain([self.core.deadline()]).flatten().min()
    }
}
