//! The packages, the first steps, and running as a service.

use crate::{installation, shell};
use nd_lab::{FIRST_DISK, Network, Run, Scratch, debian_package, debian_system, program};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::{fs, os::unix::net::UnixDatagram, process::Command};

#[test]
fn the_packages_serve_a_first_disk_in_a_clean_debian_and_leave_its_ndctl_alone() {
    let host = Network::new().host(1);
    let root = Scratch::new();
    let system = debian_system(nd_tests::DEBIAN_PACKAGES);
    let theirs = debian_package("ndctl");
    let unpack = format!(
        "tar -xf {} --exclude ./boot --exclude ./usr/lib/modules; cp {}/*.deb root; cp {} root/theirs",
        system.display(),
        installation().display(),
        theirs.display()
    );
    shell(&host, root.path(), &unpack).check();
    let inside = |script: &str| {
        let enter = r#"mount -t proc proc proc; mount --rbind /dev dev; exec chroot . sh -ec "cd /root; exec 2>&1; $SCRIPT""#;
        shell(&host, root.path(), enter).env("SCRIPT", script).check()
    };
    inside(
        "dpkg -i nd-*.deb; id nd; test -L /etc/systemd/system/multi-user.target.wants/nd-server.service",
    );
    inside(
        "systemd-analyze verify --man=no nd-server.service; test -x /usr/share/initramfs-tools/hooks/nd",
    );
    assert!(inside(FIRST_DISK).contains("first disk"));

    inside(
        "dpkg --force-depends --unpack theirs; dpkg --verify ndctl; nd-ctl --version; dpkg -r nd-server; dpkg --verify ndctl",
    );
    let said = inside(
        "dpkg -i nd-server_*.deb; dpkg --verify ndctl; test ! -L /usr/bin/ndctl; nd-ctl list || true",
    );
    assert!(
        said.contains("installed only as nd-ctl")
            && said.contains(r#"for NVDIMMs, is "/usr/bin/ndctl""#),
        "{said}"
    );
}

#[test]
fn the_tarball_serves_a_first_disk_and_completes_its_commands() {
    let host = Network::new().host(1);
    let folder = Scratch::new();
    shell(&host, folder.path(), FIRST_DISK).check();
    let scripts = installation().join("root/usr/share/bash-completion/completions");
    for (name, start, whole) in [
        ("nd-ctl", "doc", "doctor"),
        ("nd-client", "att", "attach"),
        ("nd-server", "--daem", "--daemon"),
    ] {
        let complete = format!(
            ". ./{name}; COMP_WORDS=({name} {start}) COMP_CWORD=1; $(complete -p {name} | grep -o ' _[^ ]*') {name} {start} {name}; echo $COMPREPLY"
        );
        assert_eq!(shell(&host, &scripts, &complete).check().trim(), whole);
    }
}

#[test]
fn the_tarball_finds_its_own_programs_for_an_image_when_it_is_not_on_the_path() {
    let folder = Scratch::new();
    folder.write("plain/file", "");
    let mut build = Command::new(installation().join("root/usr/bin/nd-ctl"));
    build.args(["image", "build", "image", "--from", "plain"]).current_dir(folder.path());
    let refusal = build.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").run().failure();
    assert!(refusal.contains("not the top of a Debian system"), "{refusal}");
}

#[test]
fn init_divides_a_disk_and_destroys_nothing() {
    let host = Network::new().host(1);
    let folder = Scratch::new();
    let run = |script: &str| shell(&host, folder.path(), script).run();
    folder.disk("a disk", 100 << 30);
    run("ndctl init 'a disk' --client 192.0.2.2 --client 192.0.2.3 --subnet 198.51.100.0/24 --table t").success();
    let table: serde_json::Value =
        serde_json::from_str(&run("ndctl check t --json").success().text()).unwrap();
    let gibibytes = |unit: &serde_json::Value| {
        ["offset", "size"].map(|name| unit[name].as_u64().unwrap() >> 21)
    };
    assert_eq!(
        Vec::from_iter(table["units"].as_array().unwrap().iter().map(gibibytes)),
        [[0, 48], [48, 2], [50, 48], [98, 2]]
    );
    assert_eq!(table["clones"].as_array().unwrap().len(), 2);
    folder.write("used", [1; 4096]);
    for (script, cause) in [
        ("ndctl init 'a disk' --table t", "is there already"),
        ("ndctl init used --table u", "holds something"),
        ("ndctl init 'a disk' --size 200G --table u", "has only 100 GiB"),
        ("ndctl init /dev/no-such-disk --table u", "there is no disk"),
        ("ndctl init files --table -; ndctl init files --table u", "is there already"),
    ] {
        let refusal = run(script).failure();
        assert!(refusal.contains(cause) && !folder.join("u").exists(), "{script}: {refusal}");
    }
}

#[test]
fn the_doctor_says_what_to_do() {
    let host = Network::with_mtu(1400).host(1);
    let folder = Scratch::new();
    installation();
    let _squatter = host.enter(|| std::net::UdpSocket::bind("0.0.0.0:7077").unwrap());
    let script = "ulimit -l 64; setpriv --reuid=65534 --regid=65534 --clear-groups ndctl --control /nowhere doctor";
    let outcome = shell(&host, folder.path(), script).run();
    let report = outcome.text();
    for (finding, remedy) in [
        ("note   server: no server answers", "start one"),
        ("note   privileges: too few for raw IP", "start as root"),
        ("FAULT  ports: UDP port 7077 is in use", "change --udp"),
        ("note   MTU: eth0 has 1400", "ip link set eth0 mtu 1500"),
        ("note   memlock: the limit is 64 KiB", "limits.conf"),
    ] {
        let after = report.split_once(finding).unwrap_or_else(|| panic!("{finding}: {report}")).1;
        assert!(after.lines().nth(1).unwrap().contains(remedy), "{report}");
    }
    assert!(
        outcome.status == 1 && report.contains(" RDMA: ") && report.contains(" kernel modules: ")
    );
}

#[test]
fn the_server_gives_up_root_and_shares_its_socket_with_one_group() {
    let network = Network::new();
    let folder = Scratch::new();
    let host = network.host(1);
    let machine = network.host(2);
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let ear = UnixDatagram::bind(folder.join("notify")).unwrap();
    ear.set_read_timeout(Some(nd_lab::PATIENCE)).unwrap();
    let start = "truncate -s 1M disk secret; chown nobody disk notify; chmod 600 secret
         printf 'user 192.0.2.2 0 disk 0 -1 -1\\nson\\n' > table
         NOTIFY_SOCKET=$PWD/notify exec nd-server --table table --state-dir state --control run/control \
             --user nobody --control-group daemon --dhcp proxy --nbd 192.0.2.1:900";
    let server = shell(&host, folder.path(), start).start();
    let mut news = [0; 7];
    assert_eq!((ear.recv(&mut news).unwrap(), &news), (7, b"READY=1"));

    let threads: Vec<_> = fs::read_dir(format!("/proc/{}/task", server.id())).unwrap().collect();
    assert!(threads.len() > 5);
    for thread in threads {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        let lines = [
            "Uid:\t65534\t65534\t65534\t65534",
            "CapPrm:\t0000000000000000",
            "CapEff:\t0000000000000000",
            "NoNewPrivs:\t1",
        ];
        assert!(lines.iter().all(|line| status.contains(line)), "{status}");
    }
    assert_eq!(fs::metadata(folder.join("state/table.json")).unwrap().uid(), 65534);
    let works = "echo hello | nd-client --transport ip write nd0; nd-client --transport classic read nd0 --length 6; nbdinfo --size nbd://192.0.2.1:900";
    assert_eq!(shell(&machine, folder.path(), works).check(), "hello\n1048576\n");

    let ndctl = |group: &str, command: &str| {
        let script = format!(
            "setpriv --reuid=4242 --regid={group} --clear-groups {} --control run/control {command}",
            program("ndctl").display()
        );
        shell(&host, folder.path(), &script).run()
    };
    ndctl("daemon", "status").success();
    assert!(ndctl("4242", "status").failure().contains("denied"));
    assert!(
        ndctl("daemon", "user 192.0.2.3 0 secret 0 -1 -1").failure().contains("Permission denied")
    );
    shell(&host, folder.path(), "ndctl --control run/control publish ndp0 secret").check();
}
