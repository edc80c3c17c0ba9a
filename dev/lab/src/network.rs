//! Private Ethernets, and the hosts on them.

use std::ffi::OsStr;
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::Run;
use crate::namespace::Namespace;

/// The address of machine `number`: 192.0.2.`number`.
pub fn address(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, number)
}

/// The Ethernet address of machine `number`.
pub fn mac(number: u8) -> String {
    format!("02:00:00:00:00:{number:02x}")
}

/// A bridge, `br0`, in a namespace with no way out. The port of machine N is `portN`.
///
/// Clones are handles to the same network, which lasts as long as any machine on it.
#[derive(Clone)]
pub struct Network {
    switch: Arc<Namespace>,
    mtu: u32,
    prefix_length: u8,
}

impl Network {
    /// A network with an MTU of 1,500 bytes and no machine yet.
    pub fn new() -> Self {
        Self::with_mtu(1500)
    }

    /// A network whose bridge and machines have this MTU.
    pub fn with_mtu(mtu: u32) -> Self {
        let switch = Namespace::new();
        switch.ip(&format!("link add br0 mtu {mtu} up type bridge mcast_snooping 0"));
        // Where it is loaded, br_netfilter would reassemble and check what a switch only forwards.
        let _ =
            switch.enter(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
        Self { switch: Arc::new(switch), mtu, prefix_length: 24 }
    }

    /// Narrows the subnet. With 25, machines 1 to 126 can be on one network and 129 to 254 on another.
    pub fn prefix_length(self, prefix_length: u8) -> Self {
        Self { prefix_length, ..self }
    }

    /// A new host with [`address`] and [`mac`] `number` on its `eth0`.
    pub fn host(&self, number: u8) -> Host {
        let namespace = Namespace::new();
        namespace.ip("link set lo up");
        let host = Host { namespace: Arc::new(namespace), networks: Arc::default(), number };
        host.join(self, number);
        host
    }

    /// A command that runs beside the bridge, such as `tcpdump -i br0` or `tc`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.switch.command(program)
    }

    /// Plugs machine `number`'s cable in, or pulls it.
    pub fn set_link(&self, number: u8, up: bool) {
        self.switch.ip(&format!("link set port{number} {}", if up { "up" } else { "down" }));
    }

    /// Opens a tap that is machine `number`'s port: each read or write is one Ethernet frame.
    pub fn tap(&self, number: u8) -> std::fs::File {
        self.open_tap(number, 0)
    }

    pub(crate) fn open_tap(&self, number: u8, flags: i32) -> std::fs::File {
        use nix::libc::{IFF_NO_PI, IFF_TAP, TUNSETIFF, ifreq, ioctl};
        use std::os::fd::AsRawFd;

        let open = || std::fs::File::options().read(true).write(true).open("/dev/net/tun");
        let tap = self.switch.enter(open).expect("opening /dev/net/tun");
        // SAFETY: an ifreq is plain data, for which zeros are valid.
        let mut request: ifreq = unsafe { std::mem::zeroed() };
        for (to, byte) in request.ifr_name.iter_mut().zip(format!("port{number}").bytes()) {
            *to = byte as _;
        }
        request.ifr_ifru.ifru_flags = (IFF_TAP | IFF_NO_PI | flags) as _;
        // SAFETY: TUNSETIFF takes one ifreq, which outlives the call.
        let result = unsafe { ioctl(tap.as_raw_fd(), TUNSETIFF, &mut request) };
        nix::errno::Errno::result(result).expect("making a tap; is the machine's number taken?");
        self.plug(number);
        tap
    }

    fn plug(&self, number: u8) {
        self.switch.ip(&format!("link set port{number} mtu {} master br0 up", self.mtu));
    }

    /// The `ip` commands that make `interface` machine `number`.
    pub(crate) fn configuration(&self, interface: &str, number: u8) -> String {
        let address = address(number);
        let length = self.prefix_length;
        let mtu = self.mtu;
        format!(
            "address add {address}/{length} broadcast + dev {interface}\nlink set {interface} mtu {mtu} up\n"
        )
    }
}

impl Default for Network {
    fn default() -> Self {
        Self::new()
    }
}

/// A machine that is only a network namespace: it shares this machine's kernel and files.
///
/// Clones are handles to the same host. When the last goes, whatever still runs in it is killed.
#[derive(Clone)]
pub struct Host {
    namespace: Arc<Namespace>,
    networks: Arc<std::sync::Mutex<Vec<Network>>>,
    number: u8,
}

impl Host {
    /// Machines 1 and 2, joined by one veth pair and no bridge.
    pub fn pair(mtu: u32) -> [Self; 2] {
        let hosts = [1, 2].map(|number| Self {
            namespace: Arc::new(Namespace::new()),
            networks: Arc::default(),
            number,
        });
        hosts[0]
            .namespace
            .ip(&format!("link add eth0 type veth peer eth0 netns {}", hosts[1].namespace.path()));
        for host in &hosts {
            let address = host.address();
            host.namespace.ip(&format!("link set lo up\naddress add {address}/24 broadcast + dev eth0\nlink set eth0 mtu {mtu} up"));
        }
        crate::wait_until("the link to come up", || {
            hosts.iter().all(|host| host.sh("ip link show eth0").contains("state UP"))
        });
        hosts
    }

    /// The address of `eth0`.
    pub fn address(&self) -> Ipv4Addr {
        address(self.number)
    }

    /// Adds the next interface (`eth1`, ...), as machine `number` of `network`.
    pub fn join(&self, network: &Network, number: u8) {
        let mut networks = self.networks.lock().expect("no join has failed");
        let interface = format!("eth{}", networks.len());
        networks.push(network.clone());
        let mac = mac(number);
        let namespace = self.namespace.path();
        network.switch.ip(&format!(
            "link add port{number} type veth peer {interface} address {mac} netns {namespace}"
        ));
        network.plug(number);
        self.namespace.ip(&network.configuration(&interface, number));
        // The kernel notices a carrier up to a second late, and the bridge drops frames until then.
        crate::wait_until("the link to come up", || {
            let port = network
                .command("ip")
                .args(["-details", "link", "show", &format!("port{number}")])
                .check();
            port.contains("state forwarding")
                && self.sh(&format!("ip link show {interface}")).contains("state UP")
        });
    }

    /// A command that will run in this host. What it mounts, only it and its children see.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace.command(program)
    }

    /// Like [`Host::command`], as the user nobody, who cannot reach programs under a private home folder.
    pub fn unprivileged(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.command("setpriv");
        command
            .args(["--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=keep"])
            .arg(program);
        command
    }

    /// Runs shell text, insists that every command in it succeeds, and returns its standard output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.command("bash").args(["-e", "-o", "pipefail", "-c", script]).check()
    }

    /// Runs `work` on a thread in this host. Sockets and threads that it makes stay in the host.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.enter(work)
    }

    /// Drops arriving packets that fit an nftables match, such as `meta l4proto udp` or `numgen random mod 100 < 5`.
    pub fn drop_incoming(&self, matching: &str) {
        let rules = format!(
            "table ip lab {{ chain input {{ type filter hook input priority 0; {matching} drop; }}; }}"
        );
        self.command("nft").arg(rules).check();
    }

    /// A loop device on `file`, and a hold on it. It goes when that and its other users have.
    pub fn loop_device(&self, file: &std::path::Path) -> (String, std::fs::File) {
        let device =
            self.command("losetup").args(["--find", "--show"]).arg(file).check().trim().to_owned();
        let hold = std::fs::File::open(&device).expect("opening a loop device");
        self.command("losetup").args(["--detach", &device]).check();
        (device, hold)
    }

    /// Undoes every [`Host::drop_incoming`].
    pub fn drop_nothing(&self) {
        self.sh("nft flush ruleset");
    }
}

/// A number that no other caller in this process gets.
pub(crate) fn serial_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    NEXT.fetch_add(1, Relaxed)
}
