//! A server: its disks, and one run of its process with the real core, poll group and leg.

use crate::disk::{Disk, Fault};
use crate::network::{Clock, UNIT_SIZE, address};
use nd_base::{Refusal, Role, Sectors, TableVersion, UnitName};
use nd_server::backends::pools::{InternalExport, InternalExports, PoolAccess, Pooled, attach};
use nd_server::core::{Core, Records, Setup};
use nd_server::disks::{Disks, Finished, Task};
use nd_server::group::Units;
use nd_server::layout::{Client, Layout, Place, Unit};
use nd_server::message::OpenRequest;
use pool::mirror::{Header, Leg, LegSetup, RECORD_SIZE, View};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use store::Store;

pub const CLIENT_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const CLIENT_NAME: &str = "client";

/// What outlasts the process.
pub struct Storage {
    pub data: Arc<Disk>,
    /// Has the leg's record.
    pub file: Arc<Disk>,
    /// The core's.
    records: Option<Vec<u8>>,
}

impl Storage {
    pub fn copy(&self) -> Self {
        Self { data: self.data.copy(), file: self.file.copy(), records: self.records.clone() }
    }
}

/// What is wrong with a server's disks.
#[derive(Clone, Copy, Debug)]
pub enum Breakage {
    Data(Fault),
    /// The leg's record cannot be written.
    StateIsFull,
}

/// The unit as the table has it.
#[derive(Debug)]
pub struct Line {
    pub leg: Arc<Leg>,
    pub setup: LegSetup,
    pub is_confirmed: AtomicBool,
    pub given_at: Instant,
}

impl Line {
    pub fn header(&self) -> Header {
        self.leg.header(&self.setup)
    }
}

fn place() -> Place {
    Place { size: Sectors::within(UNIT_SIZE), ..Place::default() }
}

impl Pooled for Line {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        Ok(Arc::new(self.leg.open(&self.setup, request.access.writes()).unwrap()))
    }

    fn is_ready(&self) -> bool {
        self.is_confirmed.load(Relaxed) && !self.leg.is_reserved_for_servers()
    }

    fn was_last_written_by(&self, open_id: u64) -> bool {
        self.header().admits(open_id)
    }
}

impl InternalExports for Line {
    fn find(self: Arc<Self>, request: &OpenRequest) -> Result<InternalExport, Refusal> {
        assert_eq!(request.role(), Role::Peer(self.setup.identity));
        Ok(InternalExport { client: CLIENT_NAME.into(), place: place(), pooled: self })
    }
}

fn layout(line: Option<&Arc<Line>>) -> Layout {
    let unit = line.map(|line| {
        let mut unit = Unit { place: place(), store: line.setup.data.clone(), ..Unit::default() };
        attach(&mut unit, line.clone());
        unit
    });
    let client = Client {
        name: CLIENT_NAME.into(),
        addresses: vec![CLIENT_ADDRESS],
        units: unit.map(|unit| (UnitName::ROOT, unit)).into_iter().collect(),
        ..Client::default()
    };
    let mut layout = Layout::new(TableVersion::default(), true, vec![client], BTreeMap::new());
    if let Some(line) = line {
        layout.backends.push(Arc::new(PoolAccess(line.clone())));
    }
    layout
}

/// The tasks that the disk has been given, each with the time at which it is done. Some are far later than the rest.
struct Queue {
    tasks: Arc<Mutex<Vec<(Instant, Task)>>>,
    is_stalled: Arc<AtomicBool>,
    clock: Clock,
    random: fastrand::Rng,
}

impl Disks for Queue {
    fn start(&mut self, task: Task) {
        let is_write = task.request.op.changes_data() && !task.request.is_command();
        let delay = match self.random.u8(..100) {
            _ if self.is_stalled.load(Relaxed) && is_write => self.random.u64(1000..6000),
            0 if task.request.op.changes_data() => self.random.u64(..1200),
            0..25 => self.random.u64(..40),
            _ => 0,
        };
        let at = *self.clock.lock().unwrap() + Duration::from_millis(delay);
        self.tasks.lock().unwrap().push((at, task));
    }

    fn poll(&mut self, finished: &mut Vec<Finished>) {
        let now: Instant = *self.clock.lock().unwrap();
        let mut tasks = self.tasks.lock().unwrap();
        self.random.shuffle(&mut tasks);
        for (_, mut task) in tasks.extract_if(.., |(at, _)| *at <= now) {
            let result = task.perform();
            finished.push((task, result));
        }
    }

    fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [None, None]
    }
}

pub struct Process {
    pub leg: Arc<Leg>,
    /// None while it is commented out.
    pub line: Option<Arc<Line>>,
    core: Core,
    pub units: Units,
    tasks: Arc<Mutex<Vec<(Instant, Task)>>>,
}

pub struct Server {
    pub storage: Storage,
    legs: usize,
    clock: Clock,
    /// None while it is down.
    pub process: Option<Process>,
    pub has_power: bool,
    pub breakage: Option<Breakage>,
    /// The writes that begin meanwhile take seconds.
    pub is_stalled: Arc<AtomicBool>,
    /// The leg's view, and since when.
    pub view: (View, Instant),
}

impl Server {
    /// `legs` is how many the pool has.
    pub fn new(legs: usize, clock: &Clock) -> Self {
        let storage = Storage {
            data: Disk::new(UNIT_SIZE, 512),
            file: Disk::new(Leg::FILE_SIZE, RECORD_SIZE as u64),
            records: None,
        };
        Self {
            storage,
            legs,
            clock: clock.clone(),
            process: None,
            has_power: true,
            breakage: None,
            is_stalled: Arc::default(),
            view: (View::default(), *clock.lock().unwrap()),
        }
    }

    fn now(&self) -> Instant {
        *self.clock.lock().unwrap()
    }

    pub fn line(&self) -> Option<&Arc<Line>> {
        self.process.as_ref()?.line.as_ref()
    }

    pub fn start(&mut self, random: &mut fastrand::Rng) {
        self.has_power = true;
        if self.process.is_some() {
            return;
        }
        let now: Instant = self.now();
        let clock: Clock = self.clock.clone();
        let file = self.storage.file.clone();
        let leg = Leg::load(file, random.u64(..), 512, move || *clock.lock().unwrap()).unwrap();
        assert!(!leg.has_other_bytes(&*self.storage.data), "a good disk is taken for another");
        let records = match &self.storage.records {
            Some(text) => Records::parse(text).unwrap(),
            None => Records::new(1),
        };
        let setup = Setup {
            groups: 1,
            udp_port: 1,
            rdma_port: 0,
            rdma_address: None,
            welcomes_stranger: |_| false,
        };
        let tasks: Arc<Mutex<Vec<(Instant, Task)>>> = Arc::default();
        let queue = Queue {
            tasks: tasks.clone(),
            is_stalled: self.is_stalled.clone(),
            clock: self.clock.clone(),
            random: random.fork(),
        };
        self.process = Some(Process {
            leg: leg.into(),
            line: None,
            core: Core::new(now, setup, records, layout(None)),
            units: Units::new(now, Box::new(queue)).unwrap(),
            tasks,
        });
        self.give_line();
    }

    /// Returns whether it runs, and lacked the line.
    pub fn give_line(&mut self) -> bool {
        let given_at = self.now();
        let Some(process) = self.process.as_mut().filter(|process| process.line.is_none()) else {
            return false;
        };
        let listed = std::array::from_fn(|leg| (leg < self.legs).then(|| address(leg)));
        let setup = LegSetup { identity: 1, listed, data: Some(self.storage.data.clone()) };
        let line = Line { leg: process.leg.clone(), setup, is_confirmed: false.into(), given_at };
        line.is_confirmed.store(line.header().is_blank(), Relaxed);
        process.line = Some(line.into());
        process.core.apply(layout(process.line.as_ref()), None);
        self.run();
        true
    }

    pub fn take_line(&mut self) {
        if let Some(process) = &mut self.process {
            process.line = None;
            process.core.apply(layout(None), None);
        }
    }

    /// The kernel finishes some of what the process had begun.
    pub fn kill(&mut self, random: &mut fastrand::Rng) {
        if let Some(process) = self.process.take() {
            for (_, mut task) in process.tasks.lock().unwrap().drain(..).filter(|_| random.bool()) {
                _ = task.perform();
            }
        }
        self.view = (View::default(), self.now());
    }

    /// Passes the messages between the group and the core, and lets the disk work.
    pub fn run(&mut self) {
        let now = self.now();
        let Some(Process { core, units, .. }) = &mut self.process else { return };
        units.now = now;
        units.poll_disks(now);
        for message in units.messages_for_core() {
            core.on_message(now, 0, message);
        }
        let (records, messages) = core.settle(now);
        if let Some(records) = records {
            self.storage.records = Some(records.to_text().unwrap());
        }
        for (_, message) in messages {
            units.on_message(message);
        }
    }

    /// Makes the disks fail as `breakage` has it, or not at all.
    pub fn set_failing(&self, is_failing: bool) {
        let (data, file) = match self.breakage.filter(|_| is_failing) {
            Some(Breakage::Data(fault)) => (Some(fault), None),
            Some(Breakage::StateIsFull) => (None, Some(Fault::Writes)),
            None => (None, None),
        };
        self.storage.data.state().fault = data;
        self.storage.file.state().fault = file;
    }
}
