//! The boot services, with a table of the test's own, against curl, atftp, busybox and dnsmasq.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nd_boot::net::{self, Config, Image, Mac, Machine, Mode, Site, Step};
use nd_lab::{Host, Network, Run, Scratch, address, wait_until};

const CLIENT: u8 = 2;
const STRANGER: u8 = 9;
const URL: &str = "http://192.0.2.1:7080";
/// curl's statuses for TFTP's errors.
const NOT_FOUND: i32 = 68;
const FORBIDDEN: i32 = 69;

/// Machine 2 by its MAC, and a subnet of the addresses from 32 up.
#[derive(Default)]
struct Table {
    image: Mutex<Option<Arc<dyn Image>>>,
    new_boots: Mutex<usize>,
    steps: Mutex<Vec<Step>>,
}

struct ImageFile(std::fs::File);

impl Image for ImageFile {
    fn size(&self) -> u64 {
        self.0.metadata().unwrap().len()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

impl Site for Table {
    fn machine_with(&self, mac: Mac) -> Option<Machine> {
        self.machine_at(address(CLIENT)).filter(|_| mac[5] == CLIENT)
    }

    fn machine_at(&self, address: Ipv4Addr) -> Option<Machine> {
        let number = address.octets()[3];
        (number == CLIENT || number >= 32).then(|| Machine {
            addresses: vec![address],
            host_name: format!("pc{number}"),
            machine_id: Some(number.into()),
        })
    }

    fn reserves(&self, other: Ipv4Addr) -> bool {
        other == address(CLIENT)
    }

    fn covers_part_of(&self, _: Ipv4Addr, _: u8) -> bool {
        true
    }

    fn image_for(&self, _: Ipv4Addr, is_new_boot: bool) -> io::Result<Arc<dyn Image>> {
        *self.new_boots.lock().unwrap() += usize::from(is_new_boot);
        self.image.lock().unwrap().clone().ok_or_else(|| io::Error::other("nothing is published"))
    }

    fn reached(&self, _: Option<Mac>, _: Option<Ipv4Addr>, step: Step) {
        self.steps.lock().unwrap().push(step);
    }
}

struct Bench {
    network: Network,
    server: Host,
    folder: Scratch,
    table: Arc<Table>,
}

impl Bench {
    fn start(network: Network, change: impl FnOnce(&mut Config)) -> Self {
        let bench = Self {
            server: network.host(1),
            network,
            folder: Scratch::new(),
            table: Arc::default(),
        };
        bench.try_start(change).unwrap();
        bench
    }

    fn try_start(&self, change: impl FnOnce(&mut Config)) -> Result<(), String> {
        let mut config = Config {
            mode: Mode::Serve,
            interfaces: Vec::new(),
            state_dir: self.folder.path().into(),
            range: None,
            router: Some(address(30)),
            dns: vec![address(30), address(31)],
            lease_time: Duration::from_secs(600),
            http_port: net::HTTP_PORT,
            nd_port: 7077,
            loaders: None,
            kernel_options: "quiet".into(),
        };
        change(&mut config);
        self.server.enter(|| net::start(config, self.table.clone()).map_err(|e| format!("{e:#}")))
    }

    /// Returns the kernel, whose size is a multiple of every usual block's.
    fn publish(&self, options: &str) -> Vec<u8> {
        let mut kernel = vec![0; 1468 * 1024];
        fastrand::Rng::with_seed(1).fill(&mut kernel);
        self.folder.write("root/boot/vmlinuz-6.1", &kernel);
        self.folder.write("root/boot/initrd.img-6.1", "the initramfs");
        self.folder.write("root/etc/nd/cmdline", options);
        let mut mke2fs = Command::new("/sbin/mke2fs");
        mke2fs
            .current_dir(self.folder.path())
            .args("-qF -t ext4 -d root image 8m".split(' '))
            .check();
        let image = ImageFile(std::fs::File::open(self.folder.join("image")).unwrap());
        *self.table.image.lock().unwrap() = Some(Arc::new(image));
        kernel
    }

    /// What udhcpc is given on `interface`.
    fn lease(&self, host: &Host, interface: &str) -> Option<String> {
        let script = self.folder.script(
            "udhcpc",
            "#!/bin/sh\n[ $1 != bound ] || echo $ip/$mask $hostname $mtu via $router, $dns, $lease\n",
        );
        let mut udhcpc = host.command("busybox");
        udhcpc.args("udhcpc -fnq -t 3 -T 1 -O mtu -i".split(' ')).arg(interface);
        let outcome = udhcpc.arg("-s").arg(script).run();
        (outcome.status == 0).then(|| outcome.text().trim().to_owned())
    }
}

fn curl(host: &Host, arguments: &str) -> nd_lab::Outcome {
    let mut curl = host.command("curl");
    curl.args(["-sS", "--noproxy", "*", "--path-as-is"]).args(arguments.split(' ')).run()
}

#[test]
fn udhcpc_gets_leases_on_chosen_interfaces_even_late_ones() {
    let bench = Bench::start(Network::with_mtu(9000), |config| {
        config.range = Some((address(31), address(32)));
        config.interfaces = vec!["eth1".into()];
    });
    let outside = bench.network.host(CLIENT);
    assert_eq!(bench.lease(&outside, "eth0"), None);
    bench.server.sh("ip address flush eth0");

    let network = Network::with_mtu(9000);
    bench.server.join(&network, 3);
    let leases = [CLIENT, 10, 11].map(|number| bench.lease(&network.host(number), "eth0"));
    let lease = |n| format!("192.0.2.{n}/24 pc{n} 9000 via 192.0.2.30, 192.0.2.30 192.0.2.31, 600");
    assert_eq!(leases, [Some(lease(2)), Some(lease(32)), None]);
    let stored = std::fs::read_to_string(bench.folder.join("leases.json")).unwrap();
    assert!(stored.contains(r#""192.0.2.32": "02:00:00:00:00:0a""#), "{stored}");
}

#[test]
fn udhcpc_gets_a_lease_through_a_relay() {
    let bench = Bench::start(Network::new().prefix_length(25), |config| {
        config.range = Some((address(200), address(210)));
    });
    let relay = bench.network.host(3);
    let far = Network::new().prefix_length(25);
    relay.join(&far, 129);
    bench.server.sh("ip route add 192.0.2.128/25 via 192.0.2.3");
    let mut dnsmasq = relay.command("/usr/sbin/dnsmasq");
    dnsmasq.args(["--no-daemon", "--conf-file=/dev/null", "--port=0", "--log-facility=-"]);
    let mut dnsmasq = dnsmasq.arg("--dhcp-relay=192.0.2.129,192.0.2.1").start();
    dnsmasq.wait_for_output("DHCP relay");
    let lease = bench.lease(&far.host(140), "eth0").unwrap();
    assert!(lease.starts_with("192.0.2.200/25 pc200 via 192.0.2.129,"), "{lease}");
}

#[test]
fn tftp_clients_get_whole_files_and_nothing_else() {
    let bench = Bench::start(Network::new(), |_| {});
    let kernel = bench.publish("");
    let client = bench.network.host(CLIENT);
    // With blocks of 8 bytes, the numbers roll over twice.
    for options in ["--tftp-no-options", "--tftp-blksize 1468", "--tftp-blksize 8"] {
        let got = curl(&client, &format!("{options} tftp://192.0.2.1/vmlinuz")).success();
        assert!(got.stdout == kernel, "{options}");
    }
    let copy = bench.folder.join("copy");
    let atftp = |block_bytes: u32| {
        let mut atftp = client.command("atftp");
        atftp.args(["--option", &format!("blksize {block_bytes}"), "--option", "windowsize 8"]);
        atftp.args(["--trace", "-g", "-r", "/vmlinuz", "-l"]).arg(&copy).arg("192.0.2.1");
        let trace = atftp.run().success().stderr;
        assert!(std::fs::read(&copy).unwrap() == kernel);
        trace
    };
    let trace = atftp(9000);
    let agreed = trace.lines().find(|line| line.contains("OACK")).unwrap();
    assert!(agreed.contains("blksize: 1468") && agreed.contains("windowsize: 8"), "{agreed}");
    client.drop_incoming("meta l4proto udp numgen inc mod 300 == 100");
    atftp(1400);
    client.drop_nothing();

    let loader = client.sh("busybox tftp -g -r undionly.kpxe -l - 192.0.2.1 | md5sum");
    assert_eq!(loader, client.sh("md5sum < /usr/lib/ipxe/undionly.kpxe"));
    assert!(curl(&client, "tftp://192.0.2.1/boot.ipxe").text().starts_with("#!ipxe\n"));
    for name in ["../../../etc/passwd", "/etc/nd/cmdline", "ipxe.lkrn", "qemu/../ipxe.efi"] {
        assert_eq!(curl(&client, &format!("tftp://192.0.2.1/{name}")).status, NOT_FOUND, "{name}");
        assert!(curl(&client, &format!("-f {URL}/{name}")).failure().contains("404"));
    }
    let upload = curl(&client, &format!("-T {} tftp://192.0.2.1/vmlinuz", copy.display()));
    assert_eq!(upload.status, FORBIDDEN);

    let stranger = bench.network.host(STRANGER);
    let socket = stranger.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.send_to(b"\0\x01boot.ipxe\0octet\0", (address(1), 69)).unwrap();
    let refused = curl(&stranger, &format!("-i {URL}/boot.ipxe"));
    assert!(refused.status != 0 && refused.stdout.is_empty());
    // Requests are taken in order, so the stranger's has been judged by the end of this one.
    curl(&client, "tftp://192.0.2.1/vmlinuz").success();
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 600]).is_err());
}

#[test]
fn a_boot_by_http_chooses_its_image_once() {
    let bench = Bench::start(Network::new(), |_| {});
    let client = bench.network.host(CLIENT);
    let get = |name: &str| curl(&client, &format!("{URL}/{name}")).success();
    assert!(get("boot.ipxe").text().contains("cannot boot yet: nothing is published\n"));
    assert_eq!(get("vmlinuz").text(), "nothing is published\n");
    bench.publish("a || shell\n");
    let script = get("boot.ipxe").text();
    assert!(
        script.contains("/etc/nd/cmdline: iPXE would") && !script.contains("shell"),
        "{script}"
    );

    let kernel = bench.publish("console=tty1\nsecond line\n");
    let new_boots = || std::mem::take(&mut *bench.table.new_boots.lock().unwrap());
    let last_step = || bench.table.steps.lock().unwrap().last().copied();
    new_boots();
    let line = "BOOTIF=01-${netX/mac:hexhyp} nd.server=192.0.2.1:7077 nd.hostname=pc2 \
        nd.machine_id=00000000000000000000000000000002 console=tty1 quiet || goto retry\n";
    assert!(get("boot.ipxe").text().contains(line));
    assert!(get("vmlinuz").stdout == kernel);
    assert_eq!(last_step(), Some(Step::Loader));
    assert_eq!(get("initrd.img").text(), "the initramfs");
    wait_until("the last step", || last_step() == Some(Step::Kernel));
    let head = curl(&client, &format!("-I {URL}/vmlinuz")).text();
    assert!(head.contains(&format!("Content-Length: {}\r\n", kernel.len())), "{head}");
    assert_eq!(new_boots(), 1);
    get("vmlinuz");
    assert_eq!(new_boots(), 1, "a kernel with no script starts a boot");
    assert!(curl(&client, &format!("-f -X PUT {URL}/vmlinuz")).failure().contains("501"));
}

#[test]
fn two_hundred_machines_fetch_while_one_stalls() {
    let bench = Bench::start(Network::new(), |_| {});
    let kernel = bench.publish("");
    let slow = bench.network.host(CLIENT);
    let connect = || slow.enter(|| TcpStream::connect((address(1), net::HTTP_PORT))).unwrap();
    let stalled: Vec<TcpStream> = (0..8).map(|_| connect()).collect();
    let mut answer = [0; 12];
    connect().read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 503");
    for mut s in stalled.iter() {
        s.write_all(b"GET /vmlinuz HTTP/1.0\r\n\r\n").unwrap();
    }

    bench.folder.write("kernel", kernel);
    let whole = bench.network.host(3).sh(&format!(
        r#"for n in $(seq 32 231); do echo address add 192.0.2.$n/24 dev eth0; done | ip -batch -
        for n in $(seq 32 231); do
            for url in {URL} tftp://192.0.2.1; do
                curl -sS --noproxy '*' --interface 192.0.2.$n --tftp-blksize 1468 $url/vmlinuz |
                    cmp - {} && echo whole
            done &
        done; wait"#,
        bench.folder.join("kernel").display()
    ));
    assert_eq!(whole.lines().count(), 400);
}

#[test]
fn refusals_to_start_say_what_to_do() {
    let bench = Bench::start(Network::new(), |_| {});
    type Change = fn(&mut Config);
    let cases: [(Change, &str); 5] = [
        (|_| {}, "UDP port 67: it is in use: stop"),
        (|config| config.loaders = Some("/nowhere".into()), "install the package ipxe"),
        (|config| config.kernel_options = "a=${b}".into(), "--boot-options: iPXE would"),
        (|config| config.range = Some((address(9), address(8))), "ends before it begins"),
        (|config| config.lease_time = Duration::ZERO, "--dhcp-lease must be"),
    ];
    for (change, expected) in cases {
        let refusal = bench.try_start(change).unwrap_err();
        assert!(refusal.contains(expected), "{refusal}");
    }
}
