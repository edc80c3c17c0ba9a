//! The NBD door, against libnbd, QEMU and fio.

use nd_lab::{Host, Network, Run, Server, wait_until};
use nd_tests::raw::RawNbd;
use nd_tests::{client, random_bytes};
use serde_json::{Value, json};
use std::{fs, process::Command};

const MIB: usize = 1 << 20;
const TABLE: &str = "user 0 0 public.img 0 -1 -1\nuser 192.0.2.2 0 disk.img 0 -1 -1\nuser 192.0.2.3 5 other.img 0 -1 -1\nson\n";

struct Site {
    server: Server,
    machine: Host,
    network: Network,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let mut server = Server::new(&network.host(1));
        server.folder().write("public.img", random_bytes(1, MIB));
        server.disk("disk.img", 64 << 20);
        server.disk("other.img", 1 << 20);
        server.args(&["--nbd", "on", "--threads", "2", "--strangers", "off"]).start(TABLE);
        Self { server, machine: network.host(2), network }
    }

    /// `$nd` is the server's URL.
    fn shell_on(&self, host: &Host, script: &str) -> Command {
        let mut command = host.command("sh");
        command
            .args(["-ec", script])
            .env("nd", "nbd://192.0.2.1")
            .current_dir(self.server.folder().path());
        command
    }

    fn check(&self, script: &str) -> String {
        self.shell_on(&self.machine, script).run().success().text()
    }

    fn refusal(&self, script: &str) -> String {
        self.shell_on(&self.machine, script).run().failure()
    }

    fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.check(script)).unwrap()
    }
}

#[test]
fn libnbd_qemu_and_fio_use_the_units() {
    let site = Site::new();
    let listing = site.json("nbdinfo --list --json $nd");
    let [own, public] = &listing["exports"].as_array().unwrap()[..] else { panic!("{listing}") };
    assert_eq!((&own["export-name"], &public["export-name"]), (&json!("nd0"), &json!("ndp0")));
    assert_eq!((&listing["structured"], &public["is_read_only"]), (&json!(true), &json!(true)));
    for ability in ["can_flush", "can_fua", "can_trim", "can_zero", "can_cache", "can_multi_conn"] {
        assert_eq!(own[ability], true, "{ability}");
    }
    assert_eq!(
        (&own["block_size_minimum"], &own["contexts"]),
        (&json!(1), &json!(["base:allocation"]))
    );
    site.check("nbdcopy $nd/ndp0 - | cmp - public.img");
    assert!(site.refusal("nbdcopy public.img $nd/ndp0").contains("read-only"));
    assert!(site.refusal("qemu-img info $nd/nd5").contains("no such unit"));
    let stranger = site.network.host(9);
    assert_eq!(
        site.shell_on(&stranger, "nbdinfo --list $nd | grep -c export= || true").run().text(),
        "0\n"
    );
    assert!(
        site.shell_on(&stranger, "qemu-img info $nd/ndp0").run().failure().contains("no such unit")
    );

    site.server.folder().write("data", random_bytes(2, 64 * MIB));
    site.check(
        "nbdcopy --connections=4 --threads=4 --request-size=4194304 --flush data $nd/nd0; cmp data disk.img
         nbdcopy --request-size=33554432 --queue-size=67108864 $nd/nd0 back; cmp data back
         qemu-io -f raw -c 'discard 1M 8M' -c 'write -z -u 16M 1M' -c 'write -f -P 7 2M 64k' -c 'write -P 8 1000 3000' \
             -c 'read -P 0 16M 1M' -c 'read -P 7 2M 64k' -c 'read -P 8 1000 3000' $nd
         qemu-img convert -O qcow2 $nd/nd0 copy.qcow2; qemu-img compare copy.qcow2 disk.img",
    );
    let map = site.json("qemu-img map --output=json $nd/nd0");
    let holes = map.as_array().unwrap().iter().filter(|run| run["zero"] == true);
    let holes: Vec<_> = holes
        .map(|run| [&run["start"], &run["length"]].map(|bytes| bytes.as_u64().unwrap() >> 10))
        .collect();
    assert_eq!(holes, [[1024, 1024], [2112, 7104], [16384, 1024]]);
    assert_eq!(site.check("nbdinfo --map $nd/nd0 | grep -c hole,zero"), "3\n");
    site.check(
        "fio --ioengine=nbd --uri=$nd/nd0 --name=mixed --rw=randwrite --iodepth=32 --verify=crc32c --verify_fatal=1 \
             --bssplit=512/30:4k/30:33k/15:128k/10:260k/10:1m/5 --numjobs=2 --size=32M --offset_increment=32M --fsync=64",
    );
    let carried = &site.server.status()["transports"]["nbd"];
    assert!(
        ["fua_writes", "flushes", "discards", "zeroes"]
            .iter()
            .all(|kind| carried[kind].as_u64() > Some(0))
    );
    assert_eq!(carried["errors"], 0);
}

/// Copies sector 1 of the boot disk to sector 2, and ends QEMU with status 67.
const BOOT_SECTOR: &[u8] = b"\x31\xc0\x8e\xc0\xbb\x00\x80\xb8\x01\x02\xb9\x02\x00\x30\xf6\xcd\x13\
                             \xb8\x01\x03\xb9\x03\x00\xcd\x13\xb0\x21\xe6\xf4\xf4";

#[test]
fn a_machine_boots_from_a_url() {
    let site = Site::new();
    let data = random_bytes(3, 512);
    let start = [BOOT_SECTOR, &vec![0; 510 - BOOT_SECTOR.len()], b"\x55\xaa", &data].concat();
    client(&site.machine, "write nd0").feed(&start).success();
    let qemu = "exec qemu-system-x86_64 -accel tcg -nodefaults -display none -device isa-debug-exit,iobase=0xf4 \
                -drive file=$nd/nd0,format=raw,if=virtio";
    assert_eq!(site.shell_on(&site.machine, qemu).run().status, 67);
    assert!(
        client(&site.machine, "read nd0 --offset 1024 --length 512").run().success().stdout == data
    );
}

#[test]
fn tls_can_be_offered_required_and_mutual() {
    let mut site = Site::new();
    assert!(
        site.refusal("LIBNBD_DEBUG=1 nbdinfo nbds://192.0.2.1/nd0").contains("has no certificate")
    );
    site.check(
        "mkdir trusting known; new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
         $new -subj /CN=authority -keyout ca-key.pem -out ca-cert.pem
         signed='-CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE'
         $new $signed -subj /CN=192.0.2.1 -addext subjectAltName=IP:192.0.2.1 -keyout key.pem -out cert.pem
         $new $signed -subj /CN=machine -keyout known/client-key.pem -out known/client-cert.pem
         cp ca-cert.pem trusting; cp ca-cert.pem known",
    );
    site.server.folder().write("data", random_bytes(4, 64 * MIB));
    let with = |folder: &str| {
        format!(
            "qemu-img compare --object tls-creds-x509,id=t,dir={folder},endpoint=client --image-opts \
                 driver=nbd,host=192.0.2.1,export=nd0,tls-creds=t driver=file,filename=data"
        )
    };
    site.server.args(&["--nbd-tls-cert", "cert.pem", "--nbd-tls-key", "key.pem"]).restart();
    site.check("nbdcopy data $nd/nd0");
    site.check(&with("trusting"));

    site.server.args(&["--nbd-tls", "require"]).restart();
    assert!(site.refusal("qemu-img info $nd/nd0").contains("requires TLS"));
    site.server.folder().write("data", random_bytes(5, 64 * MIB));
    site.check(
        "qemu-img convert -n --object tls-creds-x509,id=t,dir=trusting,endpoint=client --target-image-opts \
             data driver=nbd,host=192.0.2.1,export=nd0,tls-creds=t; cmp data disk.img",);

    site.server.args(&["--nbd-tls-ca", "ca-cert.pem"]).restart();
    site.refusal(&with("trusting"));
    wait_until("the refusal's log", || site.server.log().contains("peer sent no certificates"));
    site.check(&with("known"));
}

#[test]
fn the_core_s_rules_hold() {
    let mut site = Site::new();
    let [mut first, mut second] = ["nd0", ""].map(|name| RawNbd::open(&site.machine, name));
    assert_eq!((first.write(0, &[1; 512]), second.write(512, &[2; 512])), (0, 0));
    assert!(client(&site.machine, "write nd0").feed(&[3; 512]).failure().contains("busy"));

    // Long reads and short ones at once, each with its own data, and a cache request.
    let data = random_bytes(6, 8 * MIB);
    assert_eq!(first.write(0, &data), 0);
    let length = |cookie: u64| if cookie.is_multiple_of(3) { 3 << 20 } else { 4096 };
    let requests: Vec<u8> = (0..60)
        .flat_map(|cookie| RawNbd::request(0, cookie, cookie << 12, length(cookie)))
        .collect();
    first.0.send(&[&requests]);
    for _ in 0..60 {
        let (error, cookie) = first.reply();
        let size = length(cookie) as usize;
        assert!(error == 0 && first.0.take(size) == data[(cookie << 12) as usize..][..size]);
    }
    first.0.send(&[&RawNbd::request(5, 9, 0, 64 << 20)]);
    assert_eq!(first.reply(), (0, 9));

    site.server.ndctl(&["version", "2"]);
    assert_eq!((first.write(0, &[4; 512]), second.read(0, 512)), (5, Err(5)));
    assert!(fs::read(site.server.folder().join("disk.img")).unwrap()[..512] == data[..512]);

    let publish = |server: &Server, byte: u8| {
        server.folder().write("image", [byte; 4096]);
        server.ndctl(&["publish", "ndp1", "image"]);
    };
    publish(&site.server, 1);
    let mut opening = RawNbd::open(&site.machine, "ndp1");
    assert_eq!(opening.read(0, 512), Ok(vec![1; 512]));
    publish(&site.server, 2);
    assert_eq!(site.check("nbdcopy $nd/ndp1 - | od -An -tu1 -N1").trim(), "2");
    assert_eq!(opening.read(0, 512), Ok(vec![1; 512]));
    wait_until("nbdcopy's close", || {
        site.server.status()["open_units"].as_array().unwrap().len() == 1
    });
    publish(&site.server, 3);
    site.server.restart();
    assert_eq!(
        RawNbd::open(&site.machine, "ndp1").read(0, 512),
        Ok(vec![1; 512]),
        "a reconnect keeps its bytes"
    );
}
