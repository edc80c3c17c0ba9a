//! Boot sets: a server learns one by itself, and a machine that uses it reads just what its clone holds.

use crate::{Room, SIZE, image, patched};
use nd_base::{Access, BlockDevice, Op, Request};
use nd_client::budget::MemoryBudget;
use nd_client::disk::{Disk, DiskOptions};
use nd_client::target::{Named, Target};
use nd_client::unit_spec::UnitSpec;
use nd_lab::{Host, address, perform, wait_until};
use std::path::PathBuf;
use std::{fs, thread, time::Duration};

const TABLE: &str = "clone 192.0.2.0/24 0 ndp0 keep";
const AMPLE: MemoryBudget = MemoryBudget::new(4 << 30);
/// A boot reads pieces of this size, from the last to the first.
const PIECE: usize = 64 << 10;

/// It compresses to about a quarter.
fn contents() -> Vec<u8> {
    image(1).iter().map(|byte| byte & 3).collect()
}

fn received(host: &Host) -> usize {
    let report: serde_json::Value =
        serde_json::from_str(&host.sh("ip -json -stats link show eth0")).unwrap();
    report[0]["stats64"]["rx"]["bytes"].as_u64().unwrap() as usize
}

fn begin_boot(host: &Host, budget: MemoryBudget) -> Disk {
    let servers: Vec<Named> =
        vec![Named { address: address(1).into(), port: None, rdma_port: None }];
    let target = Target { servers, ..Target::default() };
    let spec: UnitSpec = "nd0".parse().unwrap();
    let options: DiskOptions = DiskOptions::within(budget, Access::ReadWrite, 1);
    let mut disk: Disk =
        host.enter(|| Disk::open(&spec.locate(&target).unwrap(), &spec, options).unwrap());
    disk.begin_boot(budget);
    disk
}

fn read_all(disk: &mut Disk) -> Vec<u8> {
    let mut bytes: Vec<u8> = vec![0; SIZE];
    for (number, piece) in bytes.chunks_mut(PIECE).enumerate().rev() {
        perform(disk, Request::new(Op::Read, (number * PIECE) as u64, PIECE as u32), piece);
    }
    bytes
}

/// Boots the first machine, checks what it reads, and returns the bytes that it received.
fn boot(room: &Room, budget: MemoryBudget, expected: &[u8]) -> usize {
    let host: &Host = &room.machines[0];
    let before: usize = received(host);
    assert!(host.enter(|| read_all(&mut begin_boot(host, budget))) == expected);
    received(host) - before
}

/// Boots the second machine, and keeps it on until `is_learnt`.
fn teach(room: &Room, is_learnt: impl Fn() -> bool + Sync) {
    let host: &Host = &room.machines[1];
    host.enter(|| {
        let mut disk: Disk = begin_boot(host, AMPLE);
        assert!(read_all(&mut disk) == contents());
        wait_until("a boot set", || {
            thread::sleep(Duration::from_millis(50));
            disk.poll(&mut |_| {});
            is_learnt()
        });
    });
}

/// A room whose current generation has a boot set, and the file of that.
fn room_with_set() -> (Room, PathBuf) {
    let room = Room::new(TABLE);
    room.server.folder().write("source.img", contents());
    room.ndctl("publish ndp0 source.img");
    let generation: PathBuf =
        room.server.status()["generations"][1]["file"].as_str().unwrap().into();
    let set: PathBuf = generation.with_extension("boot");
    teach(&room, || set.exists());
    (room, set)
}

#[test]
fn a_set_saves_bytes_and_never_gives_a_block_that_the_clone_has_changed() {
    let (mut room, set) = room_with_set();
    let mut expected: Vec<u8> = contents();
    assert!(boot(&room, AMPLE, &expected) < SIZE / 2);
    let on_small_machine: usize = boot(&room, MemoryBudget::new(150 << 20), &expected);
    assert!(on_small_machine >= SIZE, "a small machine holds no set");

    room.write(0, PIECE + 512, &[9; 8192]);
    expected = patched(expected, PIECE + 512, &[9; 8192]);
    room.server.restart();
    assert!(boot(&room, AMPLE, &expected) < SIZE / 2);

    let host: &Host = &room.machines[0];
    host.enter(|| {
        let mut disk: Disk = begin_boot(host, AMPLE);
        let mut random = fastrand::Rng::with_seed(1);
        for byte in 10..60 {
            let length: usize = 512 * random.usize(1..40);
            let offset: usize = 512 * random.usize(..(SIZE - length) / 512);
            let write = Request::new(Op::Write, offset as u64, length as u32);
            expected[offset..][..length].fill(byte);
            perform(&mut disk, write, &mut expected[offset..][..length]);
            assert!(read_all(&mut disk) == expected, "after {write:?}");
            if byte == 30 {
                room.server.restart();
            }
        }
        perform(&mut disk, Request::FLUSH, &mut []);
    });
    boot(&room, AMPLE, &expected);

    room.publish(3);
    room.ndctl("reset 192.0.2.0/24 0");
    assert!(boot(&room, AMPLE, &image(3)) >= SIZE);
    wait_until("the generation to be let go", || {
        room.server.try_ndctl(&["remove-generation", "ndp0", "2"], "").status == 0
    });
    // A generation's files stay until later resets have pushed its clones out of the reach of `undo`.
    wait_until("the set to go with its generation", || {
        for machine in 0..2 {
            room.write(machine, 0, &[1; 512]);
        }
        room.ndctl("reset 192.0.2.0/24 0");
        !set.exists()
    });
}

#[test]
fn a_damaged_set_only_costs_time_and_is_made_again() {
    let (mut room, set) = room_with_set();
    let sound: Vec<u8> = fs::read(&set).unwrap();
    let half: usize = sound.len() / 2;
    let damaged: [Vec<u8>; 4] = [
        patched(sound.clone(), 0, b"other"),
        patched(sound.clone(), 515, b"index"),
        sound[..half].to_vec(),
        patched(sound.clone(), half, &[0x55; 2048]),
    ];
    for bytes in &damaged {
        room.stop();
        fs::write(&set, bytes).unwrap();
        room.server.restart();
        assert!(boot(&room, AMPLE, &contents()) > SIZE / 2);
    }
    teach(&room, || fs::read(&set).unwrap() != damaged[3]);
    assert!(boot(&room, AMPLE, &contents()) < SIZE / 2);
}
