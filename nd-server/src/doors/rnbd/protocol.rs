//! The settings, listener and health of RNBD.

use super::RnbdDoor;
use crate::doors::addresses::is_on;
use crate::doors::flags::{flag, listen_flag};
use crate::doors::{Bound, Host, Listening, Offer, Protocol, rdma_health};
use crate::model::listen::Listen;
use clap::{Arg, ArgMatches, value_parser};
use nd_base::{Errno, Transport};
use nd_control::images::Problem;
use rtrs::verbs::Health;
use rtrs::{Listener, ServerConfig};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::{io, sync::Arc};

/// RNBD over RTRS.
#[derive(Debug, Default)]
pub(crate) struct Rnbd {
    pub listen: Option<Listen>,
    pub limits: ServerConfig,
}

impl Protocol for Rnbd {
    fn transport(&self) -> Transport {
        Transport::Rdma
    }

    fn flags(&self) -> Vec<Arg> {
        let rdma =
            "Where to serve on RDMA, or off [default: every address, port 1234, given an adapter]";
        let depth =
            "Requests in flight in one RDMA session, each with its pinned memory [default: 128]";
        vec![
            listen_flag("rdma", rdma).display_order(41),
            flag("rdma-queue-depth", "N", depth)
                .value_parser(value_parser!(u16).range(2..=8192))
                .display_order(42),
            flag("rdma-io-size", "BYTES", "The largest RDMA request [default: 128K]")
                .value_parser(parse_io_size)
                .display_order(43),
            flag("rdma-sessions", "N", "RDMA sessions that one address may have [default: 64]")
                .value_parser(value_parser!(u16).range(1..=4096))
                .display_order(44),
        ]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.listen = flags.get_one("rdma").copied();
        if let Some(depth) = flags.get_one::<u16>("rdma-queue-depth") {
            self.limits.queue_depth = *depth;
        }
        if let Some(size) = flags.get_one::<u32>("rdma-io-size") {
            self.limits.max_io_size = *size;
        }
        if let Some(sessions) = flags.get_one::<u16>("rdma-sessions") {
            self.limits.max_sessions_per_address = usize::from(*sessions);
        }
        Ok(())
    }

    /// A setting that only RDMA uses counts as asking for it.
    fn offer(&self, host: &Host) -> Option<Offer> {
        let mut offer: Offer = Offer::on_by_default(self.listen, rtrs::DEFAULT_PORT)?;
        offer.is_required |= self.limits != ServerConfig::default() || host.has_search_path;
        Some(offer)
    }

    fn bind(&self, offer: Offer, _: &Host) -> io::Result<Bound> {
        let address: SocketAddr = offer.socket_address()?;
        let limits: ServerConfig = self.limits;
        Ok(Bound::then(move |host| listen(address, limits, host)))
    }
}

fn parse_io_size(text: &str) -> Result<u32, String> {
    match nd_base::parse_size(text) {
        Ok(size) if (1..=16 << 20).contains(&size) && size % 4096 == 0 => Ok(size as u32),
        _ => Err("write a multiple of 4K, up to 16M".into()),
    }
}

/// The IPv6 wildcard means every address of both kinds, or of IPv4 alone on a machine with no IPv6.
fn listen(mut address: SocketAddr, limits: ServerConfig, host: &Host) -> io::Result<Listening> {
    let bind = |address: SocketAddr| {
        let interfaces: Vec<u32> = host.interfaces.clone();
        Listener::bind(address, limits, host.groups, move |local| is_on(&interfaces, local))
    };
    let mut bound = bind(address);
    if address.ip() == Ipv6Addr::UNSPECIFIED
        && matches!(bound, Err(rtrs::Error::Call { errno: Errno::EAFNOSUPPORT, .. }))
    {
        address.set_ip(Ipv4Addr::UNSPECIFIED.into());
        bound = bind(address);
    }
    let (listener, groups) = bound.map_err(|error| match error {
        rtrs::Error::AddressInUse(_) | rtrs::Error::NotLocal(_) => {
            io::Error::other(format!("{error}, with --rdma"))
        }
        _ => io::Error::other(error),
    })?;
    address.set_port(listener.port());
    let health: Arc<Health> = listener.health();
    let mut listening = Listening::at(address).with_health(move || problems(&health));
    let mut listener: Option<Listener> = Some(listener);
    for (number, group) in groups.into_iter().enumerate() {
        let door = RnbdDoor::new(group, limits, host.has_search_path, listener.take());
        listening.add_door(number, door);
    }
    Ok(listening)
}

fn problems(health: &Health) -> Vec<Problem> {
    let mut problems: Vec<Problem> = rdma_health::outage(health).into_iter().collect();
    for local in health.addresses_without_invalidation() {
        problems.push(Problem::warning(
            format!("the adapter at {local} cannot post SEND_WITH_INV, so reads hang on an rnbd_client older than Linux 6.12"),
            "use nd-client or a newer kernel there, or another adapter here",
        ));
    }
    problems
}
