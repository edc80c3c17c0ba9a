//! What to answer to each DHCP message. It owns no socket or clock.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::{Kind, PXE_CLASS, Reply, Request, option};
use super::pool::Pool;
use super::relay::RelayHints;
use super::{CLIENT_PORT, Leases, LoaderNames, PXE_PORT, SERVER_PORT, SERVICE, Subnet, refuse};
use crate::net::limits::{Recent, warn_limited};
use crate::net::{Mac, Machine, Mode, Settings, Site, Step, TimeServers, script};

const BOOT_REPLY: u8 = 2;
const BIOS: u16 = 0;
const UEFI_X64: [u16; 2] = [7, 9];
/// PXE's discovery control: fetch the file that is named here, with no menu.
const BOOT_AT_ONCE: [u8; 4] = [6, 1, 8, option::END];
/// iPXE's no-pxedhcp: do not wait for a proxy.
const NO_PROXY_FOLLOWS: [u8; 3] = [176, 1, 1];

/// How a message came.
pub struct Arrival<'a> {
    pub port: u16,
    pub source: SocketAddrV4,
    /// The address of ours that it was sent to. None for a broadcast.
    pub local: Option<Ipv4Addr>,
    /// Our addresses on its interface.
    pub subnets: &'a [Subnet],
    /// The MTU towards a neighbour.
    pub mtu: &'a dyn Fn(Ipv4Addr) -> Option<u16>,
    pub now: Instant,
}

pub struct Answer {
    pub bytes: Vec<u8>,
    pub from: Ipv4Addr,
    pub to: SocketAddrV4,
}

pub struct Responder {
    settings: Settings,
    site: Arc<dyn Site>,
    loaders: LoaderNames,
    pool: Pool,
    /// The address that each machine last asked another server for.
    snooped: Recent<Mac, Ipv4Addr>,
    /// The relay of each machine that has one, which its renewals bypass.
    relays: Recent<Mac, Ipv4Addr>,
    /// Machines that were just sent for iPXE, which will ask again.
    chaining: Recent<Mac, ()>,
    /// Relays whose netmask the log has said to be a guess.
    guessed: Recent<Ipv4Addr, ()>,
}

/// Where the client is.
struct Link {
    /// Our own addresses there, or the relay's.
    subnets: Vec<Subnet>,
    /// Behind a relay, the address at which we are reached.
    far_server: Option<Ipv4Addr>,
}

impl Link {
    fn server_for(&self, client: Option<Ipv4Addr>) -> Option<Ipv4Addr> {
        let shared = client.and_then(|client| self.subnets.iter().find(|s| s.contains(client)));
        self.far_server.or(Some(shared.or(self.subnets.first())?.address))
    }
}

impl Responder {
    pub fn new(
        settings: impl Into<Settings>,
        site: Arc<dyn Site>,
        loaders: LoaderNames,
        leases: Leases,
    ) -> Self {
        let settings: Settings = settings.into();
        Self {
            pool: Pool::new(&settings, site.clone(), leases, Instant::now()),
            snooped: Recent::new(Duration::MAX),
            relays: Recent::new(settings.config.lease_time),
            chaining: Recent::new(Duration::from_secs(60)),
            guessed: Recent::new(Duration::MAX),
            settings,
            site,
            loaders,
        }
    }

    pub(super) fn note_use(&mut self) {
        self.pool.note_use();
    }

    pub fn answer(&mut self, bytes: &[u8], arrival: &Arrival) -> Option<Answer> {
        let Some(request) = Request::parse(bytes) else {
            // Another server's reply to a relay is no request.
            if self.settings.config.mode == Mode::Serve && bytes.first() != Some(&BOOT_REPLY) {
                nd_sys::refusals::refused(
                    SERVICE,
                    arrival.source.ip(),
                    "its message is damaged, is plain BOOTP, or is not from an Ethernet address",
                    "set it to use DHCP, on Ethernet",
                );
            }
            return None;
        };
        let link = self.link(&request, arrival)?;
        let reply = match self.settings.config.mode {
            Mode::Serve => self.serve(&request, &link, arrival)?,
            Mode::Proxy => self.proxy(&request, &link, arrival)?,
        };
        self.site.heard(
            request.mac,
            reply.granted.filter(|_| reply.kind == Kind::Ack),
            request.uuid(),
        );
        let to = match (request.relay, request.current) {
            _ if arrival.port == PXE_PORT => arrival.source,
            (Some(relay), _) => SocketAddrV4::new(relay, SERVER_PORT),
            (None, Some(current)) if reply.kind == Kind::Ack => {
                SocketAddrV4::new(current, CLIENT_PORT)
            }
            _ => SocketAddrV4::new(Ipv4Addr::BROADCAST, CLIENT_PORT),
        };
        Some(Answer { from: reply.server, to, bytes: reply.encode(&request) })
    }

    fn link(&mut self, request: &Request, arrival: &Arrival) -> Option<Link> {
        let own = arrival.subnets;
        let Some(first) =
            own.iter().find(|subnet| Some(subnet.address) == arrival.local).or(own.first())
        else {
            if !self.settings.config.interfaces.is_empty() {
                let what: &str = "it asks on an interface where the server has no IPv4 address";
                refuse(request.mac, what, "give that interface one");
            }
            return None;
        };
        let is_near = |address| own.iter().any(|subnet| subnet.contains(address));
        let relay = match (request.relay, request.current) {
            (Some(relay), _) if !is_near(relay) => relay,
            (None, Some(current)) if arrival.local.is_some() && !is_near(current) => {
                match self.settings.config.mode {
                    // If its relay is forgotten, the client will in time broadcast through it again.
                    Mode::Serve => *self.relays.get(&request.mac, arrival.now)?,
                    Mode::Proxy => current,
                }
            }
            _ => return Some(Link { subnets: own.to_vec(), far_server: None }),
        };
        let listed: Option<Machine> = self.site.machine_with(request.mac);
        let hints = RelayHints {
            relay,
            ranges: &self.settings.ranges,
            prefixes: &self.site.prefixes_around(relay),
            listed: listed.as_ref().map_or(&[], |machine| &machine.addresses),
            own,
        };
        let known: Option<Subnet> = hints.network();
        let is_new: bool = self.guessed.get(&relay, arrival.now).is_none();
        if known.is_none() && is_new && self.settings.config.mode == Mode::Serve {
            self.guessed.insert(relay, (), arrival.now);
            warn_limited(format!(
                "the network of the relay {relay} is taken to be a /{}, like the server's: if it is not, \
                 state it with --dhcp-range FIRST-LAST/PREFIX",
                first.prefix()
            ));
        }
        let subnets = vec![known.unwrap_or(Subnet { address: relay, netmask: first.netmask })];
        Some(Link { subnets, far_server: Some(arrival.local.unwrap_or(first.address)) })
    }

    fn serve(&mut self, request: &Request, link: &Link, arrival: &Arrival) -> Option<Reply> {
        let mac: Mac = request.mac;
        let now: Instant = arrival.now;
        let listed = self.site.machine_with(mac);
        let own = match &listed {
            Some(machine) => Some(table_address(machine, mac, link)?),
            None => self.pool.lease_of(mac, &link.subnets),
        };
        let chosen_server = request.address_in(option::SERVER);
        let is_ours = |server| {
            link.far_server == Some(server) || arrival.subnets.iter().any(|s| s.address == server)
        };
        if let Some(other) = chosen_server.filter(|server| !is_ours(*server)) {
            if request.kind == Kind::Request && (own.is_some() || self.pool.was_offered(mac, now)) {
                refuse(
                    mac,
                    format_args!(
                        "it was offered an address here, but took one from the DHCP server {other}, which may give it another clone"
                    ),
                    "let only one server cover it, or use --dhcp proxy beside the site's own DHCP server",
                );
            }
            return None;
        }
        let (kind, address) = match request.kind {
            Kind::Discover => {
                (Kind::Offer, own.or_else(|| self.pool.offer(mac, &link.subnets, now))?)
            }
            Kind::Request => {
                let wanted = request.claimed()?;
                let takes_offer = own.is_none() && chosen_server.is_some();
                if own == Some(wanted)
                    || (takes_offer && self.pool.grant(mac, wanted, &link.subnets, now))
                {
                    (Kind::Ack, wanted)
                } else if own.is_some()
                    || (takes_offer && self.pool.was_offered(mac, now))
                    || self.pool.is_anothers(wanted, mac, &link.subnets)
                {
                    let what: String = format!("it asks for {wanted}, which is not its address");
                    refuse(mac, what, "none is needed if it now asks afresh, as it is told to");
                    return Some(Reply::new(Kind::Nak, link.server_for(own)?));
                } else {
                    return None;
                }
            }
            Kind::Inform => (Kind::Ack, request.current?),
            Kind::Decline => {
                let address = own.filter(|&own| request.claimed() == Some(own))?;
                refuse(
                    mac,
                    format_args!("it finds that another machine is using {address}"),
                    "give that machine an address outside the table and the ranges",
                );
                self.pool.decline(mac, address, now);
                return None;
            }
            Kind::Release => {
                self.pool.release(own?, now);
                return None;
            }
            _ => return None,
        };
        let machine =
            listed.filter(|_| own == Some(address)).or_else(|| self.site.machine_at(address))?;
        let mut reply = Reply::new(kind, link.server_for(Some(address))?);
        if request.kind != Kind::Inform {
            reply.granted = Some(address);
            if kind == Kind::Ack {
                self.pool.renew(address, now);
            }
            let seconds =
                u32::try_from(self.pool.duration_of(address).as_secs()).unwrap_or(u32::MAX);
            reply.add(option::LEASE_TIME, &seconds.to_be_bytes());
        }
        self.describe_network(&mut reply, Subnet::with_host(&link.subnets, address)?, link);
        reply.add(option::HOST_NAME, machine.host_name.as_bytes());
        if request.wants(option::MTU)
            && link.far_server.is_none()
            && request.architecture().is_none()
        {
            let mtu = (arrival.mtu)(address).map(u16::to_be_bytes);
            reply.add(option::MTU, mtu.as_ref().map_or(&[], |bytes| bytes));
        }
        reply.boot_file = self.boot_file(request, reply.server);
        if reply.boot_file.is_some() {
            if request.can_run_script() {
                reply.add(option::IPXE, &NO_PROXY_FOLLOWS);
            }
            if reply.granted.is_some() && kind == Kind::Ack {
                self.firmware_answered(request, Some(address), now);
            }
        }
        if let Some(relay) = link.subnets.first().filter(|_| link.far_server.is_some()) {
            self.relays.insert(mac, relay.address, now);
        }
        Some(reply)
    }

    fn describe_network(&self, reply: &mut Reply, subnet: Subnet, link: &Link) {
        reply.add(option::NETMASK, &subnet.netmask.octets());
        let router = self.settings.routers.iter().copied().find(|&router| subnet.contains(router));
        if let Some(router) = router.or(link.far_server.map(|_| subnet.address)) {
            reply.add(option::ROUTER, &router.octets());
        }
        let packed =
            |servers: &[Ipv4Addr]| Vec::from_iter(servers.iter().flat_map(Ipv4Addr::octets));
        reply.add(option::DNS, &packed(&self.settings.config.dns));
        let time_servers: Vec<u8> = match &self.settings.time_servers {
            TimeServers::ThisServer => packed(&[reply.server]),
            TimeServers::Listed(servers) => packed(servers),
        };
        reply.add(option::NTP, &time_servers);
        reply.add(option::DOMAIN, self.settings.domain.as_deref().unwrap_or_default().as_bytes());
    }

    fn proxy(&mut self, request: &Request, link: &Link, arrival: &Arrival) -> Option<Reply> {
        let mac: Mac = request.mac;
        let now: Instant = arrival.now;
        let (kind, address) = match (arrival.port == PXE_PORT, request.kind) {
            (true, Kind::Request | Kind::Inform) => (Kind::Ack, Some(*arrival.source.ip())),
            (false, Kind::Discover) => (Kind::Offer, self.snooped.get(&mac, now).copied()),
            (false, Kind::Request) => {
                self.snoop(request, now);
                return None;
            }
            _ => return None,
        };
        // Only PXE firmware gives an architecture, and only that is answered.
        request.architecture()?;
        let covered = address.filter(|&address| self.site.machine_at(address).is_some());
        let listed = self.site.machine_with(mac);
        let by_subnet =
            link.subnets.iter().find(|s| self.site.covers_part_of(s.network(), s.prefix()));
        // Until its address is known, any machine of a covered network may be ours.
        if covered.is_none() && listed.is_none() && (address.is_some() || by_subnet.is_none()) {
            refuse(
                mac,
                "it wants to boot by PXE, but the table does not cover it, or is off",
                "if it is to boot here, give it an `ether` line, or its network a `clone` line, and run `ndctl son`",
            );
            return None;
        }
        let in_table = listed.as_ref().and_then(|machine| address_on(machine, link));
        let near = covered.or(in_table).or(by_subnet.map(|subnet| subnet.address));
        let mut reply = Reply::new(kind, link.server_for(near)?);
        reply.boot_file = Some(self.boot_file(request, reply.server)?);
        reply.add(option::VENDOR_CLASS, PXE_CLASS);
        reply.add(option::UUID, request.option(option::UUID).unwrap_or_default());
        // UEFI is surest without this: it then asks again on the PXE port.
        if request.architecture() == Some(BIOS) {
            reply.add(option::VENDOR, &BOOT_AT_ONCE);
        }
        if covered.is_some() || listed.is_some() {
            self.firmware_answered(request, covered, now);
        }
        Some(reply)
    }

    fn snoop(&mut self, request: &Request, now: Instant) {
        let Some(address) = request.claimed() else { return };
        let mac: Mac = request.mac;
        let is_new = self.snooped.get(&mac, now) != Some(&address);
        self.snooped.insert(mac, address, now);
        if self.site.machine_at(address).is_some() {
            self.site.heard(mac, Some(address), request.uuid());
            if is_new && request.architecture().is_some() {
                self.firmware_answered(request, Some(address), now);
            }
        } else if self.site.machine_with(mac).is_some() {
            refuse(
                mac,
                format_args!(
                    "it asks the DHCP server for {address}, which is not its address in the table"
                ),
                "reserve the table's address for it on that server, or change the table",
            );
        }
    }

    fn boot_file(&self, request: &Request, server: Ipv4Addr) -> Option<String> {
        let architecture = request.architecture()?;
        let loader = match architecture {
            BIOS => self.loaders.bios,
            _ if UEFI_X64.contains(&architecture) => self.loaders.uefi,
            _ => None,
        };
        if request.can_run_script() {
            return Some(script::url(
                SocketAddrV4::new(server, self.settings.config.http_port),
                script::SCRIPT,
            ));
        }
        if loader.is_none() {
            refuse(
                request.mac,
                format_args!(
                    "it cannot boot: there is no loader for PXE architecture {architecture}"
                ),
                "set it to boot by BIOS or 64-bit UEFI PXE, and install the package ipxe",
            );
        }
        loader.map(str::to_owned)
    }

    /// When the iPXE that we sent asks in its turn, the machine has not gone back a step.
    fn firmware_answered(&mut self, request: &Request, address: Option<Ipv4Addr>, now: Instant) {
        if !request.can_run_script() {
            self.chaining.insert(request.mac, (), now);
        } else if self.chaining.get(&request.mac, now).is_some() {
            return;
        }
        self.site.reached(Some(request.mac), address, Step::Dhcp);
    }
}

fn address_on(machine: &Machine, link: &Link) -> Option<Ipv4Addr> {
    machine
        .addresses
        .iter()
        .copied()
        .find(|&address| Subnet::with_host(&link.subnets, address).is_some())
}

fn table_address(machine: &Machine, mac: Mac, link: &Link) -> Option<Ipv4Addr> {
    let address = address_on(machine, link);
    if let (None, Some(subnet)) = (address, link.subnets.first()) {
        refuse(
            mac,
            format_args!(
                "it asks from {}/{}, where the table gives it no address",
                subnet.network(),
                subnet.prefix()
            ),
            "give it one there with an `alias` line",
        );
    }
    address
}
