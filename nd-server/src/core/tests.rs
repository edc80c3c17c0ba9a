//! Made-up opens and changes of table, against the core alone.

mod devices;
mod host_names;
mod records;

use super::*;
use crate::model::layout::{Client, DiskId, Place, Unit};
use crate::model::message::{DrainBarrier, HandleId, Identity, OpenRequest, Target};
use nd_base::Refusal;
use nd_base::{Access, Claim, Holder, Sectors, TableVersion, Transport, UnitName};
use store::{FileStore, Store};

const OWNER: [u8; 4] = [192, 0, 2, 2];
const BOOT: Holder = Holder { boot: 1, scope: 1 };
const KERNEL: Identity = Identity::Session(7);

struct Rig {
    now: Instant,
    core: Core,
    stored: Vec<u8>,
    is_disk_full: bool,
    serial: u64,
    /// The latest word on each handle, by serial.
    news: HashMap<u64, Result<u64, Refusal>>,
}

fn layout(version: u32, serving: bool, root: Option<(u64, u64)>) -> Layout {
    let file = tempfile::NamedTempFile::new().unwrap();
    let unit = |(start, size): (u64, u64)| {
        file.as_file().set_len(Sectors(size).bytes()).unwrap();
        let store: Arc<dyn Store> = Arc::new(FileStore::open(file.path(), true).unwrap());
        Unit {
            place: Place { disk: DiskId::default(), start: Sectors(start), size: Sectors(size) },
            store: Some(store),
            sync: false,
            ..Unit::default()
        }
    };
    let units = root.map(|root| (UnitName::ROOT, unit(root))).into_iter().collect();
    let client =
        Client { name: "owner".into(), addresses: vec![OWNER.into()], units, ..Client::default() };
    Layout::new(
        TableVersion { version, era: version },
        serving,
        vec![client],
        [("ndp0".parse().unwrap(), unit((1000, 1)))].into(),
    )
}

fn claim(holder: Holder, attempt: u64, resume: bool) -> Identity {
    Identity::Claim(Claim {
        role: nd_base::Role::Plain,
        holder,
        attempt,
        lineage: 0,
        resume,
        stamp: Some(TableVersion { version: 1, era: 1 }),
    })
}

impl Rig {
    fn start(now: Instant, records: Records, version: u32) -> Self {
        Self::start_with(now, records, layout(version, true, Some((0, 8))))
    }

    fn start_with(now: Instant, records: Records, layout: Layout) -> Self {
        let setup = Setup {
            groups: 1,
            udp_port: 0,
            rdma_port: 0,
            rdma_address: None,
            welcomes_stranger: |peer| peer == IpAddr::from([192, 0, 2, 9]),
        };
        let core = Core::new(now, setup, records, layout);
        Self { now, core, stored: Vec::new(), is_disk_full: false, serial: 0, news: HashMap::new() }
    }

    fn new() -> Self {
        Self::start(Instant::now(), Records::new(1), 1)
    }

    fn restart(self, version: u32) -> Self {
        Self::start(self.now, Records::parse(&self.stored).unwrap(), version)
    }

    /// What the core last said of `handle`: its size in sectors, or why not. None while it waits.
    fn fate(&mut self, handle: HandleId) -> Option<Result<u64, Refusal>> {
        let messages = self.core.settle_with(self.now, |records| {
            if self.is_disk_full {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.stored = records.to_text()?;
            Ok(())
        });
        for (_, message) in messages {
            match message {
                ToGroup::Opened { handle, result } => {
                    self.news.insert(handle.serial, result.map(|grant| grant.store.size() / 512))
                }
                ToGroup::Regrant { handle, grant } => {
                    self.news.insert(handle.serial, Ok(grant.store.size() / 512))
                }
                ToGroup::Revoke { handle, reason, .. } => {
                    self.news.insert(handle.serial, Err(reason))
                }
                _ => None,
            };
        }
        self.news.get(&handle.serial).copied()
    }

    fn request(&self, identity: Identity, access: Access) -> OpenRequest {
        OpenRequest {
            peer: OWNER.into(),
            target: Target::Unit(UnitName::ROOT),
            access,
            identity,
            transport: Transport::Udp,
            connected_at: self.now,
            key: None,
        }
    }

    fn ask(&mut self, request: OpenRequest) -> HandleId {
        self.serial += 1;
        self.now += Duration::from_millis(1);
        let handle = HandleId { serial: self.serial, slot: 0 };
        self.core.on_message(self.now, 0, ToCore::Open { handle, request });
        self.fate(handle);
        handle
    }

    fn write(&mut self, identity: Identity) -> HandleId {
        self.ask(self.request(identity, Access::ReadWrite))
    }

    fn outcome(&mut self, identity: Identity, access: Access) -> Option<Result<u64, Refusal>> {
        let handle = self.ask(self.request(identity, access));
        self.fate(handle)
    }

    fn close(&mut self, handle: HandleId, on_purpose: bool) {
        self.core.on_message(self.now, 0, ToCore::Closing { handle, on_purpose });
        self.core.on_message(self.now, 0, ToCore::Drained { handle });
    }
}

#[test]
fn only_the_table_grants_units() {
    let mut rig = Rig::new();
    for (peer, unit, access, expected) in [
        (OWNER, "nd1", Access::ReadOnly, Err(Refusal::NoSuchUnit)),
        (OWNER, "ndp0", Access::ReadWrite, Err(Refusal::ReadOnly)),
        ([192, 0, 2, 9], "nd0", Access::ReadOnly, Err(Refusal::NoSuchUnit)),
        ([192, 0, 2, 9], "ndp0", Access::ReadOnly, Ok(1)),
        ([198, 51, 100, 9], "ndp0", Access::ReadOnly, Err(Refusal::NoSuchUnit)),
    ] {
        let handle = rig.ask(OpenRequest {
            peer: peer.into(),
            target: Target::Unit(unit.parse().unwrap()),
            ..rig.request(KERNEL, access)
        });
        assert_eq!(rig.fate(handle), Some(expected), "{peer:?} {unit}");
    }
}

#[test]
fn a_reconnect_or_reboot_waits_only_for_the_old_connections_last_write() {
    for successor in [claim(BOOT, 2, true), claim(Holder { boot: 2, scope: 1 }, 0, false)] {
        let mut rig = Rig::new();
        let old = rig.write(claim(BOOT, 1, false));
        let new = rig.write(successor);
        assert_eq!((rig.fate(old), rig.fate(new)), (Some(Err(Refusal::Superseded)), None));
        rig.close(old, false);
        assert_eq!(rig.fate(new), Some(Ok(8)));
    }
}

#[test]
fn neither_a_rival_nor_a_late_open_takes_a_unit_away() {
    let mut rig = Rig::new();
    let from_the_last_boot =
        rig.request(claim(Holder { boot: 0, scope: 1 }, 9, false), Access::ReadWrite);
    rig.now += Duration::from_secs(1);
    let root = rig.write(claim(BOOT, 5, false));
    for other in [
        rig.ask(from_the_last_boot),
        rig.write(claim(BOOT, 4, true)),
        rig.write(KERNEL),
        rig.write(claim(Holder { scope: 2, ..BOOT }, 6, false)),
    ] {
        assert_eq!(rig.fate(other), Some(Err(Refusal::Busy)));
    }
    assert_eq!((rig.outcome(KERNEL, Access::ReadOnly), rig.fate(root)), (Some(Ok(8)), Some(Ok(8))));
}

#[test]
fn migration_allows_a_second_writer_and_no_third() {
    let mut rig = Rig::new();
    let opens = [
        (1, Access::ReadWrite),
        (1, Access::ReadWrite),
        (2, Access::ReadWrite),
        (2, Access::Migration),
        (3, Access::Migration),
    ];
    let outcomes =
        opens.map(|(session, access)| rig.outcome(Identity::Session(session), access).unwrap());
    assert_eq!(outcomes, [Ok(8), Ok(8), Err(Refusal::Busy), Ok(8), Err(Refusal::Busy)]);
}

#[test]
fn after_a_restart_a_unit_is_kept_briefly_for_its_writer() {
    for comes_back in [true, false] {
        let mut rig = Rig::new();
        rig.write(claim(BOOT, 1, false));
        let mut rig = rig.restart(1);
        let rival = rig.write(KERNEL);
        assert_eq!(rig.fate(rival), None);
        if !comes_back {
            rig.now = rig.core.deadline().unwrap();
            assert_eq!(rig.fate(rival), Some(Ok(8)));
            rig = rig.restart(1);
        }
        let resumed = rig.outcome(claim(BOOT, 2, true), Access::ReadWrite);
        assert_eq!(resumed, Some(if comes_back { Ok(8) } else { Err(Refusal::Superseded) }));
        assert!(!comes_back || rig.fate(rival) == Some(Err(Refusal::Busy)));
    }
}

#[test]
fn a_new_version_fences_every_kind_of_client_across_a_restart() {
    let unstamped = |resume: bool| {
        Identity::Claim(Claim {
            role: nd_base::Role::Plain,
            holder: BOOT,
            attempt: 1,
            lineage: 0,
            resume,
            stamp: None,
        })
    };
    for (first, again) in [
        (claim(BOOT, 1, false), claim(BOOT, 2, true)),
        (unstamped(false), unstamped(true)),
        (KERNEL, KERNEL),
    ] {
        let mut rig = Rig::new();
        let old = rig.write(first);
        rig.core.apply(layout(2, false, None), None);
        assert_eq!(rig.fate(old), Some(Err(Refusal::VersionChanged)));
        let mut rig = rig.restart(2);
        assert_eq!(rig.outcome(again, Access::ReadWrite), Some(Err(Refusal::VersionChanged)));
        assert_eq!(rig.outcome(Identity::Session(8), Access::ReadOnly), Some(Ok(8)));
    }
}

#[test]
fn a_mapping_that_outlasts_many_others_is_still_fenced() {
    let mut rig = Rig::new();
    rig.write(KERNEL);
    for session in 100..400 {
        let passing = rig.ask(rig.request(Identity::Session(session), Access::ReadOnly));
        rig.close(passing, true);
    }
    assert_eq!(
        rig.restart(2).outcome(KERNEL, Access::ReadWrite),
        Some(Err(Refusal::VersionChanged))
    );
}

#[test]
fn an_open_unit_outlives_a_rewrite_of_the_table_unless_it_moves() {
    let mut rig = Rig::new();
    let root = rig.write(KERNEL);
    for (serving, place, expected) in [
        (false, None, Ok(8)),
        (true, Some((0, 16)), Ok(16)),
        (true, Some((1, 16)), Err(Refusal::NoSuchUnit)),
    ] {
        rig.core.apply(layout(1, serving, place), None);
        assert_eq!(rig.fate(root), Some(expected));
    }
}

#[test]
fn records_of_the_first_format_load_and_a_later_format_is_refused() {
    let text = r#"{"format":1,"server_id":5,"public_flushes":2,"last_writers":{"owner/nd0":{"holder":{"boot":1,"scope":1}}},
        "began_under":{"owner":[["00000000000000000000000000000007",{"version":1,"era":1}]]}}"#;
    let mut rig = Rig::start(Instant::now(), Records::parse(text.as_bytes()).unwrap(), 2);
    assert_eq!(
        (rig.core.state().server_id, rig.outcome(KERNEL, Access::ReadOnly)),
        (5, Some(Err(Refusal::VersionChanged)))
    );
    assert!(
        Records::parse(br#"{"format":2}"#).unwrap_err().to_string().contains("a later release")
    );
}
