//! Both RDMA doors without privilege, and on adapters that come and go or fall short.

use nd_lab::{Guest, Job, Run, Server, Signal, program, wait_until, workspace};
use nd_tests::conformance::{load_drivers, namespace};
use serde_json::Value;
use std::process::Command;

const TABLE: &str = "user 192.0.2.1 0 /run/root 0 -1 -1\nson\n";
const CONNECT_NVME: &str = "nvme connect-all -t rdma -a 192.0.2.1 -s 4420 --keep-alive-tmo 30";

struct Site {
    guest: Guest,
    server: Server,
}

impl Site {
    /// The server listens on one address, with `faults.c` in it.
    fn start(arguments: &[&str]) -> Self {
        let guest: Guest = Guest::builder().rnbd().boot();
        let faults = guest.shared().join("faults.so");
        Command::new("cc")
            .args(["-Wall", "-shared", "-fPIC", "-o"])
            .arg(&faults)
            .arg(workspace().join("tests/tests/rdma_adapters/faults.c"))
            .args(["-Wl,--no-as-needed", "-libverbs"])
            .check();
        load_drivers(&guest);
        guest.check("truncate -s 2M /run/root; chown nobody /run/root; ip address add 192.0.2.9/24 dev eth0");
        let mut server = Server::in_guest(&guest);
        server.args(&["--rdma", "192.0.2.1:1234", "--nvme-rdma", "192.0.2.1:4420"]);
        server.env("LD_PRELOAD", &faults).args(arguments).start(TABLE);
        Self { guest, server }
    }

    fn client(&self, seconds: u32) -> String {
        let program = program("nd-client");
        format!("{} --server 192.0.2.1 --transport rdma --timeout {seconds}", program.display())
    }

    /// Enough requests to go round a send queue several times.
    fn write_and_read(&self, device: &str) {
        self.guest.check(&format!(
            "test -b {device}; head -c 2M /dev/urandom > /run/new
             dd if=/run/new of={device} bs=128k oflag=direct status=none; cmp /run/new /run/root
             dd if={device} bs=8k iflag=direct status=none | cmp - /run/new
             dd if={device} bs=2M iflag=direct status=none | cmp - /run/new"
        ));
    }

    fn use_nd_client(&self) {
        let client: String = self.client(60);
        self.guest.check(&format!(
            "head -c 64K /dev/urandom > /run/new; {client} write nd0 < /run/new; cmp -n 64K /run/new /run/root"
        ));
    }

    fn use_nvme(&self) {
        wait_until("NVMe/RDMA to connect", || self.guest.run(CONNECT_NVME).0 == 0);
        self.write_and_read(&namespace(&self.guest, 1));
        self.guest.check("nvme disconnect-all");
    }

    fn map(&self, session: &str, options: &str) -> i32 {
        let request = format!("sessname={session} {options}");
        self.guest.run(&format!("echo {request} > /sys/class/rnbd-client/ctl/map_device")).0
    }

    fn use_rnbd(&self) {
        assert_eq!(self.map("s", "path=ip:192.0.2.1 device_path=nd0"), 0);
        self.write_and_read("/dev/rnbd0");
        self.guest.check("echo normal > /sys/block/rnbd0/rnbd/unmap_device");
    }

    /// Waits until the problems in the status are exactly those that begin so.
    fn wait_for_problems(&self, beginnings: &[&str]) {
        wait_until(&format!("the problems to be {beginnings:?}"), || {
            let status: Value = self.server.status();
            let problems = status["problems"].as_array().into_iter().flatten();
            let findings = problems.filter_map(|problem| problem["finding"].as_str());
            let findings: Vec<&str> = findings.filter(|text| text.contains("RDMA")).collect();
            findings.len() == beginnings.len()
                && findings.iter().zip(beginnings).all(|(text, start)| text.starts_with(start))
        });
    }

    fn has_rdma_sessions(&self) -> bool {
        let status: Value = self.server.status();
        status["sessions"].as_array().unwrap().iter().any(|session| session["transport"] == "rdma")
    }

    fn remove_adapter(&self) {
        // Soft-RoCE makes this wait until every program has let go of it.
        assert_eq!(self.guest.spawn("rdma link delete rxe0").wait().0, 0);
    }

    fn add_adapter(&self) {
        self.guest.check("rdma link add rxe0 type rxe netdev eth0");
    }

    fn strikes(&self, fault: &str) -> usize {
        self.guest.check(&format!("stat -c %s /run/{fault}")).trim().parse().unwrap()
    }

    /// It has been counted, and logged with the machine and the remedy.
    fn wait_for_refusal(&self, service: &str, who: &str, what: &str, remedy: &str) {
        wait_until(what, || {
            let is_it = |line: &str| {
                line.contains(&format!(" {service}: {who}: "))
                    && line.contains(what)
                    && line.contains(remedy)
            };
            self.server.log().lines().any(is_it)
        });
        let status: Value = self.server.status();
        let is_it = |entry: &Value| {
            entry["service"] == service && entry["what"].as_str().unwrap().contains(what)
        };
        assert!(status["refusals"]["recent"].as_array().unwrap().iter().any(is_it), "{status}");
        assert!(status["refusals"]["counts"][service].as_u64() > Some(0), "{status}");
    }
}

#[test]
fn rdma_works_without_root_and_what_goes_wrong_is_reported() {
    let site = Site::start(&["--user", "nobody", "--rdma-sessions", "1"]);
    let Site { guest, server } = &site;
    site.use_nd_client();
    site.use_nvme();

    wait_until("the sessions to end", || !site.has_rdma_sessions());
    assert_eq!(site.map("s", "path=ip:192.0.2.1 device_path=nd0"), 0);
    assert_ne!(site.map("s", "path=ip:192.0.2.1 device_path=sda"), 0);
    site.wait_for_refusal("RDMA", "192.0.2.1", "refused to open \"sda\"", "such as nd0");
    assert_ne!(site.map("second", "path=ip:192.0.2.1 device_path=nd0"), 0);
    site.wait_for_refusal("RDMA", "192.0.2.1", "more RDMA sessions", "--rdma-sessions");
    assert_ne!(guest.run("nvme discover -t rdma -a 192.0.2.1 -s 1234").0, 0);
    site.wait_for_refusal("RDMA", "192.0.2.1", "broke the RTRS protocol", "meant for this port");
    assert_ne!(guest.run("nvme discover -t rdma -a 192.0.2.1 -s 4420 -w 192.0.2.9").0, 0);
    site.wait_for_refusal(
        "NVMe/RDMA",
        "192.0.2.9",
        "the table does not have",
        "`user` or `clone` line",
    );

    // The end of the mapped session is an event for a poll group.
    guest.check(
        "install -m 666 /dev/null /run/no-events; echo normal > /sys/block/rnbd0/rnbd/unmap_device",
    );
    assert_ne!(guest.run(&format!("{} read nd0 > /dev/null", site.client(3))).0, 0);
    let down = "RDMA: no connection can be made";
    let seconds = || -> usize { guest.check("cut -d. -f1 /proc/uptime").trim().parse().unwrap() };
    let began_at: usize = seconds();
    let earlier: usize = site.strikes("no-events");
    wait_until("a fault in the status", || server.ndctl(&["status"]).contains(down));
    wait_until("more tries", || site.strikes("no-events") >= earlier + 10);
    // Each of the four channels is tried at most twice a second. A spinning thread would try thousands of times.
    let tries: usize = site.strikes("no-events") - earlier;
    assert!(tries <= 8 * (seconds() - began_at + 2), "{tries} tries");
    guest.check("rm /run/no-events");
    site.wait_for_problems(&[]);
    site.use_nd_client();

    // The kernel takes 30 s to give this up. To NVMe, its request asks for a huge queue.
    let _mapping = guest.spawn(
        "echo sessname=third dest_port=4420 path=ip:192.0.2.1 device_path=nd0 > /sys/class/rnbd-client/ctl/map_device",
    );
    site.wait_for_refusal("NVMe/RDMA", "192.0.2.1", "its queue's size", "--queue-size");
    guest.assert_kernel_quiet();
}

#[test]
fn listeners_on_one_address_come_back_with_their_adapter() {
    let mut site = Site::start(&[]);
    let client = format!("{} --server 192.0.2.1 --transport rdma", program("nd-client").display());
    site.guest.check(&format!("{client} attach nd0"));
    site.remove_adapter();
    wait_until("the session to end", || !site.has_rdma_sessions());
    site.add_adapter();
    wait_until("the client to connect again", || site.has_rdma_sessions());
    site.write_and_read("/dev/nd0");
    site.guest.check(&format!("{client} detach nd0"));
    site.use_nvme();

    // Now under a server that no client has connected to.
    site.server.restart();
    site.remove_adapter();
    site.wait_for_problems(&["RDMA: no connection", "NVMe/RDMA: no connection"]);
    let doctor = site.server.try_ndctl(&["doctor"], "").text();
    assert!(doctor.contains("FAULT  NVMe/RDMA: no connection can be made"), "{doctor}");
    site.add_adapter();
    site.wait_for_problems(&[]);
    site.use_nvme();
    site.use_rnbd();
    site.guest.assert_kernel_quiet();
}

#[test]
fn an_adapter_that_refuses_send_with_invalidate_serves_the_kernels_clients() {
    let site = Site::start(&[]);
    site.guest.check("touch /run/no-invalidation");
    site.use_rnbd();
    let by_rnbd: usize = site.strikes("no-invalidation");
    site.use_nvme();
    let in_all: usize = site.strikes("no-invalidation");
    // At most once for each connection.
    assert!(
        (1..=2).contains(&by_rnbd) && (1..=3).contains(&(in_all - by_rnbd)),
        "{by_rnbd}, {in_all}"
    );

    let warning = "RDMA: the adapter at 192.0.2.1 cannot post SEND_WITH_INV, so reads hang on an rnbd_client older than Linux 6.12";
    site.wait_for_problems(&[warning]);
    assert_eq!(site.server.log().matches(warning).count(), 1);
    let doctor = site.server.try_ndctl(&["doctor"], "").text();
    assert!(doctor.contains(&format!("note   {warning}")), "{doctor}");
    site.guest.assert_kernel_quiet();
}

/// The boot script names the server by its UDP port, which is not where it listens for RDMA.
#[test]
fn a_server_that_is_slow_to_answer_is_not_taken_for_the_kernels_for_ever() {
    let mut site = Site::start(&[]);
    site.server.signal(Signal::SIGSTOP);
    let client = program("nd-client");
    let read: Job = site.guest.spawn(&format!(
        "{} --server 192.0.2.1:7077 --transport rdma --timeout 60 read nd0 > /run/read",
        client.display()
    ));
    read.wait_for_output("still trying");
    site.server.signal(Signal::SIGCONT);
    assert_eq!(read.wait().0, 0, "{}", read.output());
    site.guest.check("cmp /run/read /run/root");
}
