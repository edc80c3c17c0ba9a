use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use smoltcp::wire::DhcpPacket;

use super::message::{Kind, option::*};
use super::*;
use crate::net::{Config, Image, Mac, Machine, Mode, Site, Step};

const LISTED: u8 = 2;
const PXE: (u8, &[u8]) = (VENDOR_CLASS, b"PXEClient:Arch:00000:UNDI:002001");
const US: (u8, &[u8]) = (SERVER, &[192, 0, 2, 1]);

fn near(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, number)
}

fn far(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, number)
}

/// Machine 2 by its MAC, 101 by its address, and perhaps a subnet of the addresses below 128.
struct Table {
    has_subnet: bool,
    steps: Mutex<Vec<Step>>,
    openers: Mutex<Vec<Ipv4Addr>>,
}

impl Site for Table {
    fn machine_with(&self, mac: Mac) -> Option<Machine> {
        let addresses = vec![far(LISTED), near(LISTED)];
        (mac[5] == LISTED).then(|| Machine { addresses, host_name: "two".into(), machine_id: None })
    }

    fn machine_at(&self, address: Ipv4Addr) -> Option<Machine> {
        let machine =
            Machine { addresses: vec![address], host_name: "any".into(), machine_id: None };
        (self.reserves(address) || self.has_subnet && address < near(128)).then_some(machine)
    }

    fn reserves(&self, address: Ipv4Addr) -> bool {
        [near(LISTED), far(LISTED), near(101)].contains(&address)
    }

    fn covers_part_of(&self, network: Ipv4Addr, _: u8) -> bool {
        self.has_subnet && network == near(0)
    }

    fn take_openers(&self) -> Vec<Ipv4Addr> {
        std::mem::take(&mut self.openers.lock().unwrap())
    }

    fn image_for(&self, _: Ipv4Addr, _: bool) -> std::io::Result<Arc<dyn Image>> {
        panic!("DHCP must not block")
    }

    fn reached(&self, _: Option<Mac>, _: Option<Ipv4Addr>, step: Step) {
        self.steps.lock().unwrap().push(step);
    }
}

struct Bench {
    responder: Responder,
    table: Arc<Table>,
    now: Instant,
    /// These describe the next messages.
    current: Option<Ipv4Addr>,
    relay: Option<Ipv4Addr>,
    port: u16,
}

struct Heard(DhcpPacket<Vec<u8>>, SocketAddrV4);

impl Heard {
    fn option(&self, code: u8) -> Vec<u8> {
        self.0.options().filter(|o| o.kind == code).flat_map(|o| o.data.to_vec()).collect()
    }

    fn kind(&self) -> Kind {
        self.option(KIND)[0].into()
    }

    fn file(&self) -> &str {
        self.0.get_boot_file().unwrap_or("")
    }
}

impl Bench {
    fn new(mode: Mode, has_subnet: bool) -> Self {
        Self::with(mode, has_subnet, Leases::new(None, Box::new(|_| Ok(()))).unwrap())
    }

    fn with(mode: Mode, has_subnet: bool, leases: Leases) -> Self {
        let config = Config {
            mode,
            interfaces: Vec::new(),
            state_dir: "".into(),
            range: Some((near(100), near(103))),
            router: Some(near(103)),
            dns: vec![far(53)],
            lease_time: Duration::from_secs(600),
            http_port: 7080,
            nd_port: 0,
            loaders: None,
            kernel_options: String::new(),
        };
        let table =
            Arc::new(Table { has_subnet, steps: Mutex::default(), openers: Mutex::default() });
        let loaders = LoaderNames { bios: Some("undionly.kpxe"), uefi: Some("snponly.efi") };
        let responder = Responder::new(config, table.clone(), loaders, leases);
        Self {
            responder,
            table,
            now: Instant::now(),
            current: None,
            relay: None,
            port: SERVER_PORT,
        }
    }

    fn ask(&mut self, machine: u8, kind: Kind, options: &[(u8, &[u8])]) -> Option<Heard> {
        let current = self.current.unwrap_or(Ipv4Addr::UNSPECIFIED);
        let mut bytes = vec![0; 236];
        bytes[..3].copy_from_slice(&[1, 1, 6]);
        bytes[12..16].copy_from_slice(&current.octets());
        bytes[24..28].copy_from_slice(&self.relay.map_or([0; 4], |relay| relay.octets()));
        bytes[28..34].copy_from_slice(&[2, 0, 0, 0, 0, machine]);
        bytes.extend([99, 130, 83, 99, KIND, 1, kind.into()]);
        for (code, value) in options {
            bytes.extend([&[*code, value.len() as u8], *value].concat());
        }
        let arrival = Arrival {
            port: self.port,
            source: SocketAddrV4::new(current, 4011),
            local: self.current.or(self.relay).map(|_| near(1)),
            subnets: &[Subnet { address: near(1), netmask: Ipv4Addr::new(255, 255, 255, 0) }],
            mtu: &|_| Some(9000),
            now: self.now,
        };
        let answer = self.responder.answer(&bytes, &arrival)?;
        assert!(answer.from == near(1) && answer.bytes.len() >= 300);
        Some(Heard(DhcpPacket::new_checked(answer.bytes).unwrap(), answer.to))
    }

    fn lease(&mut self, machine: u8) -> Option<Ipv4Addr> {
        let offered = self.ask(machine, Kind::Discover, &[])?.0.your_ip();
        let ack =
            self.ask(machine, Kind::Request, &[US, (REQUESTED_ADDRESS, &offered.octets())])?;
        (ack.kind() == Kind::Ack).then(|| ack.0.your_ip())
    }
}

#[test]
fn each_firmware_gets_its_loader_and_ipxe_gets_the_script() {
    for mode in [Mode::Serve, Mode::Proxy] {
        let mut bench = Bench::new(mode, false);
        let mut file = |options: &[(u8, &[u8])]| {
            bench
                .ask(LISTED, Kind::Discover, options)
                .map_or(String::new(), |h| h.file().to_owned())
        };
        assert_eq!(file(&[]), "");
        assert_eq!(file(&[(VENDOR_CLASS, b"PXEClient:Arch:00007:UNDI:003016")]), "snponly.efi");
        for (number, name) in
            [(0, "undionly.kpxe"), (7, "snponly.efi"), (9, "snponly.efi"), (11, "")]
        {
            assert_eq!(file(&[PXE, (ARCHITECTURE, &[0, number])]), name);
        }
        let mut ipxe = |features| file(&[PXE, (USER_CLASS, b"iPXE"), (IPXE, features)]);
        assert_eq!(ipxe(&[19, 1, 1, 24, 1, 1]), "http://192.0.2.1:7080/boot.ipxe");
        assert_eq!(ipxe(&[24, 1, 19]), "undionly.kpxe");
    }
}

#[test]
fn a_listed_machine_renews_informs_and_is_refused_another_address() {
    let mut bench = Bench::new(Mode::Serve, false);
    assert_eq!((bench.lease(LISTED), bench.lease(9)), (Some(near(LISTED)), None));
    let wrong = (REQUESTED_ADDRESS, &[192, 0, 2, 77][..]);
    let nak = bench.ask(LISTED, Kind::Request, &[wrong]).unwrap();
    assert!(
        nak.kind() == Kind::Nak && nak.1.ip().is_broadcast() && nak.0.your_ip().is_unspecified()
    );
    assert!(bench.ask(LISTED, Kind::Request, &[wrong, (SERVER, &[192, 0, 2, 254])]).is_none());
    assert!(bench.ask(9, Kind::Request, &[wrong]).is_none());
    assert!(bench.ask(9, Kind::Request, &[wrong, US]).is_none());

    bench.current = Some(near(LISTED));
    let ack = bench.ask(LISTED, Kind::Request, &[(WANTED, &[MTU]), (CLIENT_ID, b"new")]).unwrap();
    assert_eq!((ack.kind(), ack.1), (Kind::Ack, SocketAddrV4::new(near(LISTED), 68)));
    assert_eq!(
        [LEASE_TIME, ROUTER, DNS, MTU, HOST_NAME, CLIENT_ID].map(|code| ack.option(code)),
        [&[0, 0, 2, 88][..], &near(103).octets(), &far(53).octets(), &[35, 40], b"two", b"new"]
    );
    let told = bench.ask(LISTED, Kind::Inform, &[]).unwrap();
    assert!(told.option(LEASE_TIME).is_empty() && told.0.your_ip().is_unspecified());
    assert_eq!(told.option(NETMASK), [255, 255, 255, 0]);
    bench.current = Some(near(77));
    assert!(bench.ask(9, Kind::Inform, &[]).is_none());
    assert_eq!(*bench.table.steps.lock().unwrap(), [], "no firmware asked");
}

#[test]
fn a_relayed_machine_gets_its_address_there_and_renews_directly() {
    let mut bench = Bench::new(Mode::Serve, true);
    bench.relay = Some(far(1));
    assert_eq!((bench.lease(LISTED), bench.lease(9)), (Some(far(LISTED)), None));
    let offer = bench.ask(LISTED, Kind::Discover, &[(RELAY, &[1, 1, 5])]).unwrap();
    assert_eq!((offer.1, offer.option(RELAY)), (SocketAddrV4::new(far(1), 67), vec![1, 1, 5]));
    bench.relay = None;
    bench.current = Some(far(LISTED));
    let ack = bench.ask(LISTED, Kind::Request, &[]).unwrap();
    assert_eq!((*ack.1.ip(), ack.option(ROUTER)), (far(LISTED), far(1).octets().to_vec()));
}

#[test]
fn leases_of_machines_that_opened_a_unit_outlast_time_release_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let start = || Bench::with(Mode::Serve, true, Leases::in_folder(folder.path()).unwrap());
    let mut bench = start();
    // A mere offer holds its address for only a while.
    assert_eq!(bench.ask(7, Kind::Discover, &[]).unwrap().0.your_ip(), near(100));
    assert_eq!((bench.lease(8), bench.lease(9)), (Some(near(102)), None));
    bench.now += Duration::from_secs(61);
    assert_eq!(bench.lease(9), Some(near(100)));
    assert_eq!(bench.lease(7), None);
    bench.table.openers.lock().unwrap().extend([near(100), near(102)]);
    assert!(bench.ask(9, Kind::Release, &[US]).is_none());
    assert_eq!(bench.lease(7), None);

    bench = start();
    bench.now += Duration::from_secs(1 << 25);
    assert_eq!([7, 8, 9].map(|n| bench.lease(n)), [None, Some(near(102)), Some(near(100))]);

    std::fs::write(folder.path().join("leases.json"), r#"{"format": 2}"#).unwrap();
    let refusal = format!("{:#}", Leases::in_folder(folder.path()).err().unwrap());
    assert!(refusal.contains("leases.json: its format is 2"), "{refusal}");
}

#[test]
fn an_unused_address_goes_back_once_it_has_expired_or_is_released() {
    let mut bench = Bench::new(Mode::Serve, true);
    assert_eq!([7, 8].map(|n| bench.lease(n)), [Some(near(100)), Some(near(102))]);
    bench.now += Duration::from_secs(599);
    assert_eq!([9, 7].map(|n| bench.lease(n)), [None, Some(near(100))]);
    bench.now += Duration::from_secs(1);
    assert_eq!([9, 10].map(|n| bench.lease(n)), [Some(near(102)), None]);
    let returning = bench.ask(8, Kind::Request, &[(REQUESTED_ADDRESS, &near(102).octets())]);
    assert_eq!(returning.unwrap().kind(), Kind::Nak);
    assert!(bench.ask(7, Kind::Release, &[US]).is_none());
    assert_eq!(bench.lease(10), Some(near(100)));
}

#[test]
fn a_lease_that_cannot_be_saved_is_not_granted() {
    let leases = Leases::new(None, Box::new(|_| Err(std::io::ErrorKind::StorageFull.into())));
    let mut bench = Bench::with(Mode::Serve, true, leases.unwrap());
    assert_eq!((bench.lease(9), bench.lease(LISTED)), (None, Some(near(LISTED))));
}

#[test]
fn a_decline_moves_only_a_new_machine() {
    let mut bench = Bench::new(Mode::Serve, true);
    let decline = |bench: &mut Bench| {
        let address = bench.lease(9).unwrap().octets();
        bench.now += Duration::from_secs(1);
        assert!(bench.ask(9, Kind::Decline, &[US, (REQUESTED_ADDRESS, &address)]).is_none());
        bench.lease(9)
    };
    assert_eq!(decline(&mut bench), Some(near(102)));
    bench.now += Duration::from_secs(60);
    assert_eq!((decline(&mut bench), bench.lease(8)), (Some(near(102)), None));
}

#[test]
fn the_proxy_answers_only_firmware_that_the_table_may_cover() {
    let is_offered = |bench: &mut Bench| bench.ask(9, Kind::Discover, &[PXE]).is_some();
    let snoop = |bench: &mut Bench, number| {
        assert!(
            bench.ask(9, Kind::Request, &[(REQUESTED_ADDRESS, &[192, 0, 2, number])]).is_none()
        );
    };
    for has_subnet in [false, true] {
        let mut bench = Bench::new(Mode::Proxy, has_subnet);
        assert_eq!(is_offered(&mut bench), has_subnet);
        snoop(&mut bench, 200);
        assert!(!is_offered(&mut bench));
        assert_eq!(*bench.table.steps.lock().unwrap(), []);
        snoop(&mut bench, 101);
        let offer = bench.ask(9, Kind::Discover, &[PXE]).unwrap();
        assert!(offer.0.your_ip().is_unspecified() && offer.option(VENDOR_CLASS) == b"PXEClient");
        assert!(bench.ask(9, Kind::Discover, &[]).is_none());

        bench.port = PXE_PORT;
        bench.current = Some(near(101));
        let ack = bench.ask(9, Kind::Request, &[PXE]).unwrap();
        assert_eq!((ack.1.port(), ack.0.server_ip(), ack.file()), (4011, near(1), "undionly.kpxe"));
        bench.current = Some(near(200));
        assert!(bench.ask(8, Kind::Request, &[PXE]).is_none());
    }
}
