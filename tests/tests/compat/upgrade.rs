//! One server is upgraded, with all that it has stored, under the release's running clients.

use crate::{Build, MIB, assert_stored, for_each_release, ndctl, overwritten, upgrade};
use nd_lab::{Host, Network, Run, Server, Signal};
use nd_tests::{Exported, Load, random_bytes};

const SERVER: &str = "--server 192.0.2.1";

#[test]
fn the_table_writers_and_keys_are_kept() {
    for_each_release(|release| {
        let network = Network::new();
        let mut server: Server = release.server(&network.host(1));
        let [plain, keyed, fenced, successor] = [2, 3, 4, 5].map(|number| network.host(number));
        server.disk("disk.img", 8 * MIB as u64);
        server.start("user 192.0.2.2 0 disk.img auto 2M -1\nuser 192.0.2.3 0 disk.img auto 2M -1\nversion 5\nson\n");
        // Only the stored table has these lines.
        ndctl(&server, "user 192.0.2.4 0 disk.img auto 1M -1");
        ndctl(&server, "alias 192.0.2.4 192.0.2.5");
        ndctl(&server, "key 192.0.2.3 --output key");
        let with_key: String = format!("{SERVER} --key {}", server.folder().join("key").display());
        let loads: [Load; 2] = [
            Load::start(release.export(&plain, SERVER, "nd0")),
            Load::start(release.export(&keyed, &with_key, "nd0")),
        ];
        let mut superseded: Exported = supersede(release, &server, &fenced, &successor);
        for load in loads.iter() {
            load.wait_for_rounds(10);
        }
        assert_stored(&server, "table.json writers.json keys.json");
        let table: String = ndctl(&server, "dump");

        upgrade(&mut server);
        for load in loads.iter() {
            load.wait_for_rounds(20);
        }
        assert_eq!(ndctl(&server, "dump"), table);
        superseded.process.signal(Signal::SIGCONT);
        assert!(superseded.write(0, &[3; 512]).is_err(), "the last writer was forgotten");
        // What this build has stored on top of it must open too.
        server.restart();
        for load in loads.iter() {
            load.wait_for_rounds(20);
        }
        let [plain_bytes, keyed_bytes] = loads.map(Load::finish);
        assert!(Build::This.read(&plain, SERVER, "nd0") == plain_bytes);
        assert!(Build::This.read(&keyed, &with_key, "nd0") == keyed_bytes);
        assert!(Build::This.read(&fenced, SERVER, "nd0")[..512] == [2; 512]);
        let refusal: String = Build::This.client(&keyed, "read nd0").run().failure();
        assert!(refusal.contains("not proven"), "{refusal}");
    });
}

/// Returns a stopped client with an unflushed write, whose unit `successor` has since written.
fn supersede(release: &Build, server: &Server, machine: &Host, successor: &Host) -> Exported {
    let mut unit: Exported = release.export(machine, SERVER, "nd0");
    unit.write(0, &[1; 512]).unwrap();
    unit.process.signal(Signal::SIGSTOP);
    let mut later = nd_tests::client_in_boot(successor, server.folder(), 1, SERVER);
    later.args(["write", "nd0"]).feed(&[2; 512]).success();
    unit
}

#[test]
fn generations_and_clones_are_kept() {
    for_each_release(|release| {
        let network = Network::new();
        let mut server: Server = release.server(&network.host(1));
        let [running, off, in_subnet] = [2, 3, 130].map(|number| network.host(number));
        server.start("clone 192.0.2.2 0 ndp0 keep swap=1M\nclone 192.0.2.3 0 ndp0 keep\nclone 192.0.2.128/25 0 ndp0 reset\nson\n");
        let images: [Vec<u8>; 2] = [1, 2].map(|seed| random_bytes(seed, 2 * MIB));
        let publish = |image: &[u8]| {
            server.folder().write("source.img", image);
            ndctl(&server, "publish ndp0 source.img");
        };
        publish(&images[0]);
        release.write(&off, SERVER, "nd0", &[3; 70_144]);
        let mut public: Exported = release.export(&running, SERVER, "ndp0");
        let mut kept: Exported = release.export(&running, SERVER, "nd0");
        let swap = Load::start(release.export(&running, SERVER, "nd1"));
        publish(&images[1]);
        let mut reset: Exported = release.export(&in_subnet, SERVER, "nd0");
        for unit in [&mut kept, &mut reset] {
            unit.write(0, &[4; 8192]).and(unit.flush()).unwrap();
            unit.write(512, &[5; 512]).unwrap();
        }
        swap.wait_for_rounds(10);
        assert_stored(&server, "images/catalog.json");

        upgrade(&mut server);
        let written: Vec<u8> = [&[4; 512][..], &[5; 512], &[4; 7168]].concat();
        for _ in 0..2 {
            swap.wait_for_rounds(10);
            assert!(public.read(0, 2 * MIB).unwrap() == images[0]);
            for (unit, image) in [(&mut kept, &images[0]), (&mut reset, &images[1])] {
                assert!(unit.read(0, 2 * MIB).unwrap() == overwritten(image, &written));
                unit.write(0, &[4; 512]).and(unit.flush()).unwrap();
            }
            server.restart();
        }
        swap.finish();
        drop(kept);
        assert!(Build::This.read(&running, SERVER, "nd0") == overwritten(&images[0], &written));
        assert!(Build::This.read(&off, SERVER, "nd0") == overwritten(&images[0], &[3; 70_144]));
        assert!(Build::This.read(&off, SERVER, "ndp0") == images[1]);
        ndctl(&server, "rollback ndp0");
        assert!(Build::This.read(&off, SERVER, "ndp0") == images[0]);
    });
}

#[test]
fn leases_are_kept() {
    for_each_release(|release| {
        let network = Network::new();
        let mut server: Server = release.server(&network.host(1));
        server.args(&["--dhcp", "serve", "--dhcp-range", "192.0.2.100-192.0.2.102"]);
        server.start("clone 192.0.2.0/24 0 ndp0\nson\n");
        let script = server.folder().script("udhcpc", "#!/bin/sh\n[ $1 != bound ] || echo $ip\n");
        let lease = |machine: &Host| {
            let mut udhcpc = machine.command("busybox");
            udhcpc.args("udhcpc -fnq -t 30 -T 1 -i eth0 -s".split(' ')).arg(&script).check()
        };
        let [first, second, newcomer] = [2, 3, 4].map(|number| network.host(number));
        let before: [String; 2] = [lease(&first), lease(&second)];
        assert_stored(&server, "leases.json");

        upgrade(&mut server);
        assert!(!before.contains(&lease(&newcomer)));
        assert_eq!(lease(&second), before[1]);
        assert_eq!(lease(&first), before[0]);
    });
}
