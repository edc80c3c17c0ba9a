//! One suite that every door must pass, each reading what the others wrote.

use nd_lab::{Guest, Job, program};

/// `$own` and `$public` are nd0 and ndp0 through one door. `/run/model` is what every earlier door has left in nd0.
const USE_THE_UNITS: &str = r#"
    test -b $own -a -b $public
    test "$(blockdev --getsize64 $own $public | xargs)" = '33554432 1048576'
    same() { dd if=$1 bs=1M count=2 iflag=direct status=none | cmp -n $3 - $2; }
    same $own /run/model 2M; same $public /run/public 1M
    put() { for to in "$own oflag=$3" /run/model; do dd if=/run/new of=$to bs=$1 seek=$2 count=1 conv=notrunc,fsync status=none; done; }
    head -c 1M /dev/urandom > /run/new
    put 1M 1 direct; put 512 $((RANDOM % 2000)) direct,dsync; put 130560 3 direct; put 512 65535 direct
    blkdiscard -f -z -o 1536 -l 64K $own; fallocate -p -o 1536 -l 64K /run/model
    if [ $(lsblk -bndo DISC-MAX $own) != 0 ]; then blkdiscard -f -o 1M -l 64K $own; fallocate -p -o 1M -l 64K /run/model; fi
    same $own /run/model 2M
    refused() { if "$@" 2> /run/said; then echo "not refused: $*"; false; fi; }
    refused dd if=/run/new of=$own bs=512 seek=65536 count=1 oflag=direct
    refused dd if=/run/new of=$public bs=512 count=1 oflag=direct
    refused $rival; grep -q busy /run/said"#;
/// It holds `$own` open, since after a change of version NVMe gives that name to a new namespace.
const WRITE_WHEN_TOLD: &str = "
    rm -f /run/go; exec 3<> $own && echo opened
    until [ -e /run/go ]; do sleep 0.2; done
    dd if=/run/new bs=4k count=1 oflag=direct >&3";

/// Readies a tool guest's NBD and NVMe drivers.
pub fn load_drivers(guest: &Guest) {
    guest.check(
        "modprobe -a crc32c_generic nbd nvme-tcp nvme-rdma
         mkdir -p /etc/nvme; cat /proc/sys/kernel/random/uuid > /etc/nvme/hostid
         echo nqn.2014-08.org.nvmexpress:uuid:$(cat /etc/nvme/hostid) > /etc/nvme/hostnqn; dmesg --clear",
    );
}

/// The block device of an NVMe namespace, once it is there.
pub fn namespace(guest: &Guest, id: u32) -> String {
    let script =
        format!("grep -lx {id} /sys/block/nvme*/nsid | grep -v 'nvme[0-9]*c' | cut -d/ -f4");
    nd_lab::wait_for("a namespace", nd_lab::PATIENCE, || {
        let device = format!("/dev/{}", guest.run(&script).1.trim());
        (guest.run(&format!("test -b '{device}'")).0 == 0).then_some(device)
    })
}

/// The server is at 192.0.2.1, with every door open and its first version. It serves its `/run/root`, of 32 MiB, as the
/// client's nd0, and its `/run/public`, of 1 MiB, as ndp0.
pub struct Conformance<'a> {
    /// A tool guest with RNBD and [`load_drivers`]. Its `/run/model` and `/run/public` are copies of the two units.
    pub client: &'a Guest,
    /// It may be the client.
    pub server: &'a Guest,
    /// The command, on the server.
    pub ndctl: &'a str,
}

impl Conformance<'_> {
    /// Puts the units through every protocol in turn.
    pub fn check_every_door(&self) {
        let guest: &Guest = self.client;
        let client = format!("{} --server 192.0.2.1", program("nd-client").display());
        let rival = format!("{client} --transport udp write nd0");

        guest.check(
            "nbd-client 192.0.2.1 /dev/nbd0 -N nd0 -C 2; nbd-client 192.0.2.1 /dev/nbd1 -N ndp0",
        );
        self.check_door("/dev/nbd0", "/dev/nbd1", &rival);
        guest.check("nbd-client -d /dev/nbd0; nbd-client -d /dev/nbd1");

        for (epoch, fabric) in [(1, "tcp"), (2, "rdma")] {
            guest.check(&format!(
                "nvme connect-all -t {fabric} -a 192.0.2.1 -s 4420 --keep-alive-tmo 30"
            ));
            let own: String = namespace(guest, 1 + 128 * epoch);
            self.check_door(&own, &namespace(guest, 65 + 128 * epoch), &rival);
            guest.check("nvme disconnect-all");
        }

        guest.check("for unit in nd0 'ndp0 access_mode=ro'; do echo sessname=s path=ip:192.0.2.1 device_path=$unit > /sys/class/rnbd-client/ctl/map_device; done");
        self.check_door("/dev/rnbd0", "/dev/rnbd1", &rival);
        guest.check(
            "for device in 0 1; do echo force > /sys/block/rnbd$device/rnbd/unmap_device; done",
        );

        for transport in ["rdma", "tcp", "udp", "ip", "classic"] {
            guest.check(&format!("{client} --transport {transport} attach nd0 ndp0"));
            self.check_door("/dev/nd0", "/dev/ndp0", "qemu-img info nbd://192.0.2.1/nd0");
            guest.run(&format!("{client} detach nd0 ndp0"));
        }
    }

    /// `rival` is a command that asks for nd0 through another door. The version is one higher afterwards.
    fn check_door(&self, own: &str, public: &str, rival: &str) {
        let Self { client, server, ndctl } = self;
        client.check(&format!("own={own} public={public} rival='{rival}'; {USE_THE_UNITS}"));
        let model: String = client.check("md5sum < /run/model");
        assert_eq!(server.check("md5sum < /run/root"), model, "after writing {own}");
        let stale: Job = client.spawn(&format!("own={own}; {WRITE_WHEN_TOLD}"));
        stale.wait_for_output("opened");
        server.check(&format!("{ndctl} version $(($({ndctl} version) + 1))"));
        client.check("touch /run/go");
        let (status, said) = stale.wait();
        assert!(status != 0 && said.contains("error writing"), "a stale write to {own}: {said}");
        assert_eq!(server.check("md5sum < /run/root"), model, "after a stale write to {own}");
    }
}
