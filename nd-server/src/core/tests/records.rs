//! What the records keep out when they cannot be stored, are lost, or meet new names and disks.

use super::*;

const OTHER: Holder = Holder { boot: 2, scope: 1 };
const THIRD: Holder = Holder { boot: 3, scope: 1 };
const GRANTED: Option<Result<u64, Refusal>> = Some(Ok(8));
const SUPERSEDED: Option<Result<u64, Refusal>> = Some(Err(Refusal::Superseded));

/// The owner's root on the disk with this number, under another name.
fn variant(name: &str, device: u64) -> Layout {
    let usual: Layout = layout(1, true, Some((0, 8)));
    let mut client: Client = Client { name: name.into(), ..usual.clients()[0].clone() };
    let root: &mut Unit = client.units.get_mut(&UnitName::ROOT).unwrap();
    root.place.disk.device = device;
    Layout::new(usual.stamp, true, vec![client], usual.public)
}

/// The usual table, once another disk has been accepted for the root.
fn accepted() -> Layout {
    let mut layout: Layout = variant("owner", 0);
    layout.unit_mut(Some(0), UnitName::ROOT).unwrap().epoch = 5;
    layout
}

fn reader(lineage: u64, resume: bool) -> Identity {
    let Identity::Claim(usual) = claim(BOOT, 1, resume) else { return KERNEL };
    Identity::Claim(Claim { lineage, ..usual })
}

impl Rig {
    fn restart_with(self, layout: Layout) -> Self {
        let stored: Vec<u8> = self.stored;
        Self {
            stored: stored.clone(),
            ..Self::start_with(self.now, Records::parse(&stored).unwrap(), layout)
        }
    }

    /// Opens the root, and closes it again.
    fn visit(&mut self, identity: Identity, access: Access) -> Option<Result<u64, Refusal>> {
        let handle: HandleId = self.ask(self.request(identity, access));
        let fate = self.fate(handle);
        self.close(handle, true);
        fate
    }
}

#[test]
fn a_writer_that_cannot_be_recorded_waits_while_others_go_on() {
    let mut rig: Rig = Rig::new();
    rig.visit(claim(BOOT, 1, false), Access::ReadWrite);
    rig.is_disk_full = true;
    rig.core.flush_public();
    assert_eq!(rig.visit(claim(BOOT, 2, true), Access::ReadWrite), GRANTED);

    let first: HandleId = rig.write(claim(OTHER, 1, false));
    assert_eq!(rig.fate(first), None);
    let second: HandleId = rig.write(claim(OTHER, 2, false));
    assert_eq!([rig.fate(first), rig.fate(second)], [Some(Err(Refusal::Offline)), None]);
    assert_eq!(rig.visit(reader(1, false), Access::ReadOnly), GRANTED);

    rig.is_disk_full = false;
    rig.now += Duration::from_secs(1);
    assert_eq!(rig.fate(second), GRANTED);
    assert_eq!(rig.restart(1).visit(claim(BOOT, 3, true), Access::ReadWrite), SUPERSEDED);
}

#[test]
fn without_its_record_only_a_reader_resumes() {
    let mut rig: Rig = Rig::new();
    assert_eq!(rig.visit(claim(BOOT, 2, true), Access::ReadWrite), SUPERSEDED);
    assert_eq!(rig.visit(claim(BOOT, 2, true), Access::Migration), SUPERSEDED);
    assert_eq!(rig.visit(claim(BOOT, 2, true), Access::ReadOnly), GRANTED);
}

#[test]
fn only_the_two_writers_of_a_migration_resume_and_only_until_another_has_the_unit() {
    let mut rig: Rig = Rig::new();
    for holder in [BOOT, OTHER] {
        assert_eq!(rig.outcome(claim(holder, 1, false), Access::Migration), GRANTED);
    }
    let mut rig: Rig = rig.restart(1);
    assert_eq!(rig.visit(claim(THIRD, 2, true), Access::Migration), SUPERSEDED);
    for holder in [BOOT, OTHER] {
        assert_eq!(rig.visit(claim(holder, 2, true), Access::Migration), GRANTED);
    }
    assert_eq!(rig.visit(claim(THIRD, 3, false), Access::ReadWrite), GRANTED);
    for holder in [BOOT, OTHER] {
        assert_eq!(rig.visit(claim(holder, 4, true), Access::Migration), SUPERSEDED);
    }
}

#[test]
fn a_new_name_keeps_the_writer_and_an_old_name_revives_none() {
    let mut rig: Rig = Rig::start_with(Instant::now(), Records::new(1), variant("old", 1));
    rig.visit(claim(BOOT, 1, false), Access::ReadWrite);
    for name in ["new", "old"] {
        rig = rig.restart_with(variant(name, 1));
        assert_eq!(rig.visit(claim(OTHER, 1, true), Access::ReadWrite), SUPERSEDED);
        assert_eq!(rig.visit(claim(BOOT, 2, true), Access::ReadWrite), GRANTED);
    }
    // The disk has another number in this boot of the server.
    rig = rig.restart_with(variant("new", 2));
    assert_eq!(rig.visit(claim(OTHER, 1, false), Access::ReadWrite), GRANTED);
    rig = rig.restart_with(variant("old", 1));
    assert_eq!(rig.visit(claim(BOOT, 3, true), Access::ReadWrite), SUPERSEDED);
}

#[test]
fn nobody_resumes_onto_a_disk_that_has_replaced_its_own() {
    for is_running in [true, false] {
        let mut rig: Rig = Rig::new();
        let opens: [HandleId; 3] = [
            rig.write(claim(BOOT, 1, false)),
            rig.ask(rig.request(reader(1, false), Access::ReadOnly)),
            rig.ask(rig.request(KERNEL, Access::ReadOnly)),
        ];
        if is_running {
            rig.core.apply(accepted(), None);
            for open in opens {
                assert_eq!(rig.fate(open), SUPERSEDED);
                rig.close(open, false);
            }
        } else {
            rig = rig.restart_with(accepted());
        }
        assert_eq!(rig.visit(reader(2, false), Access::ReadOnly), GRANTED);
        rig = rig.restart_with(accepted());
        assert_eq!(rig.visit(claim(BOOT, 2, true), Access::ReadWrite), SUPERSEDED);
        for earlier in [reader(1, true), KERNEL] {
            assert_eq!(rig.visit(earlier, Access::ReadOnly), SUPERSEDED);
        }
        for later in [reader(2, true), Identity::Session(8)] {
            assert_eq!(rig.visit(later, Access::ReadOnly), GRANTED);
        }
        assert_eq!(rig.visit(claim(BOOT, 3, false), Access::ReadWrite), GRANTED);
        assert_eq!(rig.visit(claim(BOOT, 4, true), Access::ReadWrite), GRANTED);
    }
}
