use super::*;
use nd_base::{Errno, Op, Request, UnitName};
use std::sync::Arc;
use store::{FileStore, Store};
use tempfile::NamedTempFile;

const SIZES: [u64; 3] = [5, 4, 3];

/// Three servers, and the map server's disk. After `steps` of the map server's, everything fails.
struct Site {
    disks: Vec<NamedTempFile>,
    groups: Vec<Arc<Group>>,
    saved: SpanMap,
    /// Every map that was ever saved.
    backups: Vec<SpanMap>,
    steps: usize,
}

fn server(index: usize) -> SocketAddr {
    SocketAddr::new([192, 0, 2, 1].into(), 1 + index as u16)
}

fn record(id: u64) -> UnitRecord {
    UnitRecord { id, client: format!("machine{id}"), addresses: Vec::new(), unit: UnitName::ROOT }
}

fn group_on(disk: &NamedTempFile, id: u64) -> std::io::Result<Group> {
    Group::open(Arc::new(FileStore::open(disk.path(), true)?), id)
}

impl Site {
    fn new() -> Self {
        let disks = SIZES.map(|size| {
            let disk = NamedTempFile::new().unwrap();
            disk.as_file().set_len((size + 2) * GRANULE).unwrap();
            disk
        });
        Self {
            disks: disks.into(),
            groups: Vec::new(),
            saved: SpanMap::default(),
            backups: Vec::new(),
            steps: 0,
        }
    }

    /// Every server starts again from its disk.
    fn restart(mut self) -> MapServer<Self> {
        self.groups =
            (1..).zip(&self.disks).map(|(id, disk)| group_on(disk, id).unwrap().into()).collect();
        self.steps = usize::MAX;
        let mut map_server = MapServer::new(
            SpanMap::parse(&serde_json::to_vec(&self.saved).unwrap()).unwrap(),
            self,
        );
        map_server.change(|map| map.servers = (0..SIZES.len()).map(server).collect()).unwrap();
        map_server
    }

    fn step(&mut self) -> Result<(), String> {
        self.steps = self.steps.checked_sub(1).ok_or("it has crashed")?;
        Ok(())
    }
}

impl MapIo for Site {
    fn save(&mut self, map: &SpanMap) -> Result<(), String> {
        self.step()?;
        self.saved = map.clone();
        self.backups.push(map.clone());
        self.step()
    }

    fn groups_on(&mut self, _: SocketAddr) -> Result<Vec<UnitName>, String> {
        Ok(vec![UnitName::ROOT])
    }

    fn ask(&mut self, place: GroupPlace, ask: &GroupRequest) -> Result<Reply, String> {
        let changes = !matches!(
            ask.operation,
            Operation::Attributes
                | Operation::Usage
                | Operation::Inventory { .. }
                | Operation::ReadRecord { .. }
        );
        if changes {
            self.step()?;
        }
        let reply = self.groups[usize::from(place.server.port()) - 1].answer(ask);
        if changes {
            self.step()?;
        }
        Ok(reply)
    }
}

/// The first sector of a granule.
fn perform(map_server: &MapServer<Site>, unit: u64, op: Op, granule: u64, byte: u8) -> u8 {
    let groups = [map_server.exchange.groups
        [usize::from(map_server.map().route(unit, granule).unwrap().server.port()) - 1]
        .clone()];
    let mut sector = [byte; 512];
    PartStore::open(&groups, unit, true)
        .unwrap()
        .perform(&Request::new(op, granule * GRANULE, 512), &mut sector)
        .unwrap();
    sector[0]
}

#[test]
fn a_crash_at_any_step_leaks_nothing_and_gives_nothing_out_twice() {
    for steps in 0.. {
        let mut map_server = Site::new().restart();
        for (unit, size) in [(1, 4), (2, 3)] {
            map_server.grow(&record(unit), size).unwrap();
            for granule in 0..size {
                perform(&map_server, unit, Op::Write, granule, unit as u8);
            }
        }
        map_server.exchange.steps = steps;
        let ended = map_server
            .remove(2)
            .and_then(|()| map_server.grow(&record(1), 9))
            .and_then(|()| map_server.grow(&record(3), 1));

        let mut map_server = map_server.exchange.restart();
        map_server.reclaim().unwrap();
        let used: u64 = map_server.map().units.values().map(Spanned::granules).sum();
        assert!(
            [4, 9].contains(&map_server.map().units[&1].granules())
                && !map_server.map().has_pending_frees()
        );
        assert!(
            map_server.grow(&record(4), 13 - used).unwrap_err().contains("add a server"),
            "step {steps}"
        );
        map_server.grow(&record(4), 12 - used).unwrap();
        let units: Vec<(u64, u64)> =
            map_server.map().units.iter().map(|(id, unit)| (*id, unit.granules())).collect();
        let granules = || {
            units.iter().flat_map(|(unit, size)| (0..*size).map(move |granule| (*unit, granule)))
        };
        for (unit, granule) in granules() {
            let expected = if unit == 2 || (unit == 1 && granule < 4) { unit as u8 } else { 0 };
            assert_eq!(perform(&map_server, unit, Op::Read, granule, 9), expected, "step {steps}");
            perform(&map_server, unit, Op::Write, granule, (unit * 16 + granule) as u8);
        }
        assert!(granules().all(|(unit, granule)| perform(&map_server, unit, Op::Read, granule, 0)
            == (unit * 16 + granule) as u8));
        if ended.is_ok() {
            assert!(steps > 20);
            return;
        }
    }
}

/// Some of the backups were made halfway through a change, and hold pending frees that were then cancelled.
#[test]
fn any_earlier_map_is_repaired_and_frees_nothing_that_is_in_use() {
    let mut map_server = Site::new().restart();
    for (unit, size) in [(1, 2), (2, 3), (1, 4), (3, 1)] {
        map_server.grow(&record(unit), size).unwrap();
    }
    map_server.remove(2).unwrap();
    map_server.grow(&record(1), 10).unwrap();
    for granule in 0..10 {
        perform(&map_server, 1, Op::Write, granule, 1 + granule as u8);
    }
    let units = map_server.map().units.clone();
    let mut backups: Vec<SpanMap> = map_server.exchange.backups.clone();
    assert!(backups.iter().any(SpanMap::has_pending_frees));
    backups.push(SpanMap::default());
    for (index, backup) in backups.into_iter().enumerate() {
        map_server.exchange.saved = backup;
        map_server = map_server.exchange.restart();
        map_server.reclaim().unwrap();
        assert_eq!(map_server.map().units, units, "backup {index}");
        assert!(!map_server.map().has_pending_frees());
        let audit: Audit = map_server.audit().unwrap();
        assert_eq!(audit.groups.values().map(|(_, free)| free).sum::<u64>(), 1);
        assert_eq!(audit.problems, [""; 0]);
        assert!(
            (0..10)
                .all(|granule| perform(&map_server, 1, Op::Read, granule, 0) == 1 + granule as u8)
        );
    }
}

#[test]
fn a_restored_group_is_known_though_its_sequence_has_caught_up() {
    let mut map_server = Site::new().restart();
    map_server.grow(&record(1), 5).unwrap();
    let backup: Vec<u8> = std::fs::read(map_server.exchange.disks[0].path()).unwrap();
    let mut map_server = map_server.exchange.restart();
    map_server.exchange.groups[0].note_flush().unwrap();
    map_server.audit().unwrap();
    std::fs::write(map_server.exchange.disks[0].path(), backup).unwrap();
    for _ in 0..3 {
        map_server = map_server.exchange.restart();
        map_server.exchange.groups[0].note_flush().unwrap();
    }
    assert!(map_server.audit().unwrap().out_of_date.contains(&1));
}

#[test]
fn a_map_server_that_cannot_save_still_gives_routes() {
    let mut map_server = Site::new().restart();
    map_server.grow(&record(1), 5).unwrap();
    let mut map_server = map_server.exchange.restart();
    map_server.exchange.groups[0].note_flush().unwrap();
    map_server.exchange.steps = 0;
    assert_eq!(map_server.audit().unwrap().problems, ["it has crashed"]);
    assert!(map_server.routable.contains(&1));
}

#[test]
fn space_is_not_given_out_again_while_its_unit_is_open() {
    let mut map_server = Site::new().restart();
    map_server.grow(&record(1), 12).unwrap();
    let part = PartStore::open(&map_server.exchange.groups, 1, true).unwrap();
    let across = Request::new(Op::Write, 5 * GRANULE - 512, 1024);
    assert!(part.perform(&across, &mut [1; 1024]).is_ok() && part.direct(&across).is_none());
    map_server.remove(1).unwrap();
    assert_eq!(part.perform(&across, &mut [1; 1024]), Err(Errno::EREMOTE));
    assert!(map_server.grow(&record(2), 1).is_err());
    drop(part);
    map_server.grow(&record(2), 12).unwrap();
}

#[test]
fn a_disk_that_holds_something_is_not_made_a_group() {
    let site = Site::new();
    std::os::unix::fs::FileExt::write_all_at(site.disks[0].as_file(), b"ext4", 1080).unwrap();
    assert!(group_on(&site.disks[0], 1).unwrap_err().to_string().contains("holds something"));
}
