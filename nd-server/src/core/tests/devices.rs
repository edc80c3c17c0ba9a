//! Real files of a search path, with the threads of its backend.

use super::*;
use crate::backends::search::{SearchBackend, SearchPath};
use crate::model::backend::Backend;
use crate::model::layout::Reserved;
use crate::model::request::DeviceName;
use partition_table::{Machine, ThisMachine, Tracer};
use std::fs;

const STRANGER: [u8; 4] = [198, 51, 100, 9];

struct Site {
    rig: Rig,
    folder: tempfile::TempDir,
    search: Arc<dyn Backend>,
}

impl Site {
    /// `disk` and `nd0` are one file, of 32 sectors.
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("state")).unwrap();
        fs::write(folder.path().join("disk"), [0; 32 * 512]).unwrap();
        fs::hard_link(folder.path().join("disk"), folder.path().join("nd0")).unwrap();
        let path = SearchPath::new(folder.path(), &folder.path().join("state"), Vec::new());
        let search: Arc<dyn Backend> = Arc::new(SearchBackend::start(path.unwrap()).unwrap());
        let mut site = Self { rig: Rig::new(), folder, search };
        site.apply(layout(1, true, Some((0, 8))));
        site
    }

    fn apply(&mut self, mut layout: Layout) {
        layout.backends.push(self.search.clone());
        self.rig.core.apply(layout, None);
    }

    /// As [`Rig::fate`], once the backend has no job left.
    fn fate(&mut self, handle: HandleId) -> Option<Result<u64, Refusal>> {
        self.rig.fate(handle);
        while self.rig.core.waiting.has_running_job() || !self.rig.core.releasing.is_empty() {
            std::thread::yield_now();
            self.rig.fate(handle);
        }
        self.rig.fate(handle)
    }

    fn open(&mut self, peer: [u8; 4], session: u128, name: &str, access: Access) -> HandleId {
        let target =
            Target::Device(DeviceName::new("s", name.as_bytes(), name.parse().ok()).into());
        let request = self.rig.request(Identity::Session(session), access);
        self.rig.ask(OpenRequest { peer: peer.into(), target, ..request })
    }
}

#[test]
fn writers_are_counted_across_names_and_sessions() {
    let mut site = Site::new();
    for (session, name, access, expected) in [
        (1, "disk", Access::ReadWrite, Ok(32)),
        (1, "nd0", Access::ReadWrite, Err(Refusal::Busy)),
        (2, "disk", Access::ReadWrite, Err(Refusal::Busy)),
        (1, "nd0", Access::Migration, Ok(32)),
        (2, "disk", Access::Migration, Err(Refusal::Busy)),
        (2, "disk", Access::ReadOnly, Ok(32)),
    ] {
        let handle = site.open(STRANGER, session, name, access);
        assert_eq!(site.fate(handle), Some(expected), "{session} {name} {access:?}");
    }
}

#[test]
fn a_units_name_means_the_unit_to_a_listed_client_and_to_its_session_afterwards() {
    let mut site = Site::new();
    for (peer, session, expected) in
        [(OWNER, 1, Ok(8)), (STRANGER, 1, Err(Refusal::NoSuchUnit)), (STRANGER, 2, Ok(32))]
    {
        let handle = site.open(peer, session, "nd0", Access::ReadOnly);
        assert_eq!(site.fate(handle), Some(expected), "{peer:?} {session}");
    }
}

#[test]
fn a_device_waits_for_son_outlives_a_version_and_is_flushed_before_a_unit_has_its_bytes() {
    let mut site = Site::new();
    site.apply(layout(1, false, None));
    let device = site.open(STRANGER, 1, "disk", Access::ReadWrite);
    assert_eq!(site.fate(device), None);
    for version in [1, 2] {
        site.apply(layout(version, true, None));
        assert_eq!(site.fate(device), Some(Ok(32)));
    }

    let path = site.folder.path().join("disk");
    let footprint = Some(Tracer::default().trace(&ThisMachine.device(&path).unwrap(), None));
    let (barrier, has_settled) = DrainBarrier::new();
    site.rig.core.reserve(vec![Reserved { path, extent: None, footprint }], Some(barrier));
    assert_eq!(site.fate(device), Some(Err(Refusal::NoSuchUnit)));
    site.rig.close(device, false);
    assert!(!has_settled(Duration::ZERO));
    site.fate(device);
    assert!(has_settled(Duration::ZERO));
}
