use super::*;
use nd_base::{Errno, Op, Request, UnitName};
use std::sync::Arc;
use store::{FileStore, Store};
use tempfile::NamedTempFile;

const SIZES: [u64; 3] = [5, 4, 3];

/// Three servers, and the holder's disk. After `steps` of the holder's, everything fails.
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
    fn restart(mut self) -> Holder<Self> {
        self.groups =
            (1..).zip(&self.disks).map(|(id, disk)| group_on(disk, id).unwrap().into()).collect();
        self.steps = usize::MAX;
        let mut holder =
            Holder::new(SpanMap::parse(&serde_json::to_vec(&self.saved).unwrap()).unwrap(), self);
        holder.change(|map| map.servers = (0..SIZES.len()).map(server).collect()).unwrap();
        holder
    }

    fn step(&mut self) -> Result<(), String> {
        self.steps = self.steps.checked_sub(1).ok_or("it has crashed")?;
        Ok(())
    }
}

impl Exchange for Site {
    fn save(&mut self, map: &SpanMap) -> Result<(), String> {
        self.step()?;
        self.saved = map.clone();
        self.backups.push(map.clone());
        self.step()
    }

    fn groups_on(&mut self, _: SocketAddr) -> Result<Vec<UnitName>, String> {
        Ok(vec![UnitName::ROOT])
    }

    fn ask(&mut self, place: GroupPlace, ask: &Ask) -> Result<Reply, String> {
        let changes = !matches!(
            ask.operation,
            Operation::Attributes
                | Operation::Usage
                | Operation::Inventory { .. }
                | Operation::ReadRecord { .. }
        );
        changes.then(|| self.step()).transpose()?;
        let reply = self.groups[usize::from(place.server.port()) - 1].answer(ask);
        changes.then(|| self.step()).transpose().map(|_| reply)
    }
}

/// The first sector of a granule.
fn perform(holder: &Holder<Site>, unit: u64, op: Op, granule: u64, byte: u8) -> u8 {
    let groups = [holder.exchange.groups
        [usize::from(holder.map().route(unit, granule).unwrap().server.port()) - 1]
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
        let mut holder = Site::new().restart();
        for (unit, size) in [(1, 4), (2, 3)] {
            holder.grow(&record(unit), size).unwrap();
            (0..size)
                .for_each(|granule| _ = perform(&holder, unit, Op::Write, granule, unit as u8));
        }
        holder.exchange.steps = steps;
        let ended = holder
            .remove(2)
            .and_then(|()| holder.grow(&record(1), 9))
            .and_then(|()| holder.grow(&record(3), 1));

        let mut holder = holder.exchange.restart();
        holder.settle().unwrap();
        let used: u64 = holder.map().units.values().map(Spanned::granules).sum();
        assert!([4, 9].contains(&holder.map().units[&1].granules()) && !holder.map().has_debts());
        assert!(
            holder.grow(&record(4), 13 - used).unwrap_err().contains("add a server"),
            "step {steps}"
        );
        holder.grow(&record(4), 12 - used).unwrap();
        let units: Vec<(u64, u64)> =
            holder.map().units.iter().map(|(id, unit)| (*id, unit.granules())).collect();
        let granules = || {
            units.iter().flat_map(|(unit, size)| (0..*size).map(move |granule| (*unit, granule)))
        };
        for (unit, granule) in granules() {
            let expected = if unit == 2 || unit == 1 && granule < 4 { unit as u8 } else { 0 };
            assert_eq!(perform(&holder, unit, Op::Read, granule, 9), expected, "step {steps}");
            perform(&holder, unit, Op::Write, granule, (unit * 16 + granule) as u8);
        }
        assert!(granules().all(|(unit, granule)| perform(&holder, unit, Op::Read, granule, 0)
            == (unit * 16 + granule) as u8));
        if ended.is_ok() {
            return assert!(steps > 20);
        }
    }
}

/// Some of the backups were made halfway through a change, and hold debts that were then cancelled.
#[test]
fn any_earlier_map_is_mended_and_frees_nothing_that_is_in_use() {
    let mut holder = Site::new().restart();
    for (unit, size) in [(1, 2), (2, 3), (1, 4), (3, 1)] {
        holder.grow(&record(unit), size).unwrap();
    }
    holder.remove(2).unwrap();
    holder.grow(&record(1), 10).unwrap();
    for granule in 0..10 {
        perform(&holder, 1, Op::Write, granule, 1 + granule as u8);
    }
    let units = holder.map().units.clone();
    let mut backups: Vec<SpanMap> = holder.exchange.backups.clone();
    assert!(backups.iter().any(SpanMap::has_debts));
    backups.push(SpanMap::default());
    for (index, backup) in backups.into_iter().enumerate() {
        holder.exchange.saved = backup;
        holder = holder.exchange.restart();
        holder.settle().unwrap();
        assert_eq!(holder.map().units, units, "backup {index}");
        assert!(!holder.map().has_debts());
        let survey: Survey = holder.survey().unwrap();
        assert_eq!(survey.groups.values().map(|(_, free)| free).sum::<u64>(), 1);
        assert_eq!(survey.problems, [""; 0]);
        assert!(
            (0..10).all(|granule| perform(&holder, 1, Op::Read, granule, 0) == 1 + granule as u8)
        );
    }
}

#[test]
fn a_restored_group_is_known_though_its_sequence_has_caught_up() {
    let mut holder = Site::new().restart();
    holder.grow(&record(1), 5).unwrap();
    let backup: Vec<u8> = std::fs::read(holder.exchange.disks[0].path()).unwrap();
    let mut holder = holder.exchange.restart();
    holder.exchange.groups[0].note_flush().unwrap();
    holder.survey().unwrap();
    std::fs::write(holder.exchange.disks[0].path(), backup).unwrap();
    for _ in 0..3 {
        holder = holder.exchange.restart();
        holder.exchange.groups[0].note_flush().unwrap();
    }
    assert!(holder.survey().unwrap().out_of_date.contains(&1));
}

#[test]
fn a_holder_that_cannot_save_still_gives_routes() {
    let mut holder = Site::new().restart();
    holder.grow(&record(1), 5).unwrap();
    let mut holder = holder.exchange.restart();
    holder.exchange.groups[0].note_flush().unwrap();
    holder.exchange.steps = 0;
    assert_eq!(holder.survey().unwrap().problems, ["it has crashed"]);
    assert!(holder.routable.contains(&1));
}

#[test]
fn space_is_not_given_out_again_while_its_unit_is_open() {
    let mut holder = Site::new().restart();
    holder.grow(&record(1), 12).unwrap();
    let part = PartStore::open(&holder.exchange.groups, 1, true).unwrap();
    let across = Request::new(Op::Write, 5 * GRANULE - 512, 1024);
    assert!(part.perform(&across, &mut [1; 1024]).is_ok() && part.direct(&across).is_none());
    holder.remove(1).unwrap();
    assert_eq!(part.perform(&across, &mut [1; 1024]), Err(Errno::EREMOTE));
    assert!(holder.grow(&record(2), 1).is_err());
    drop(part);
    holder.grow(&record(2), 12).unwrap();
}

#[test]
fn a_disk_that_holds_something_is_not_made_a_group() {
    let site = Site::new();
    std::os::unix::fs::FileExt::write_all_at(site.disks[0].as_file(), b"ext4", 1080).unwrap();
    assert!(group_on(&site.disks[0], 1).unwrap_err().to_string().contains("holds something"));
}
