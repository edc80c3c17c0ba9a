//! Keeping a DHCP lease for an address that can never be given up, since the root disk depends on it.
//!
//! This owns no socket or clock. Times count from the machine's boot.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smoltcp::wire::{DhcpMessageType as Kind, DhcpPacket, DhcpRepr, EthernetAddress};

/// For a server that names no time.
const DEFAULT_SECONDS: u32 = 120;
/// However short the lease, the server is asked no more often.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// Relays may drop a message that is shorter than BOOTP's.
const MESSAGE_BYTES: usize = 300;

/// An address that a DHCP server has granted, and the times at which to renew it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    mac: [u8; 6],
    /// The machine's own address.
    pub address: Ipv4Addr,
    server: Ipv4Addr,
    /// When to start asking the server that granted it.
    pub renew_at: Duration,
    /// From then on, any server is asked.
    rebind_at: Duration,
    expires_at: Duration,
}

impl Lease {
    /// A lease granted at `now`. Times that `ack` leaves out or has in the wrong order get their defaults.
    pub fn new(
        mac: EthernetAddress,
        address: Ipv4Addr,
        server: Ipv4Addr,
        ack: Option<&DhcpRepr>,
        now: Duration,
    ) -> Self {
        let seconds = |count: u32| Duration::from_secs(count.into());
        let length = seconds(ack.and_then(|ack| ack.lease_duration).unwrap_or(DEFAULT_SECONDS));
        let rebind = ack.and_then(|ack| ack.rebind_duration).map(seconds);
        let rebind = rebind.filter(|&rebind| rebind < length).unwrap_or(length * 7 / 8);
        let renew = ack.and_then(|ack| ack.renew_duration).map(seconds);
        let renew = renew.filter(|&renew| renew < rebind).unwrap_or(rebind.min(length / 2));
        let [renew_at, rebind_at, expires_at] =
            [renew, rebind, length].map(|wait| now + wait.max(MIN_PAUSE));
        Self { mac: mac.0, address, server, renew_at, rebind_at, expires_at }
    }
}

/// A DHCP message to send.
#[non_exhaustive]
pub struct Message {
    /// The server, or the broadcast address. The port is 67.
    pub to: Ipv4Addr,
    /// The datagram's payload.
    pub bytes: Vec<u8>,
}

/// What a server's answer meant.
#[non_exhaustive]
pub enum Answer {
    /// The lease has new times.
    Renewed,
    /// The address was offered anew, and this message asks for it.
    Offered(Message),
    /// The lease has ended. The next exchange asks for the same address afresh.
    Refused,
}

/// The DHCP client's state machine, from the first lease on.
pub struct Renewal {
    lease: Lease,
    transaction: u32,
    ask_at: Duration,
}

impl Renewal {
    /// Starts with nothing to do until the lease is due for renewal.
    pub fn new(lease: Lease) -> Self {
        Self { lease, transaction: 0, ask_at: lease.renew_at }
    }

    /// When [`Self::ask`] is due.
    pub fn ask_at(&self) -> Duration {
        self.ask_at
    }

    /// Whether the lease has expired or been refused.
    pub fn has_lapsed(&self, now: Duration) -> bool {
        now >= self.lease.expires_at
    }

    /// Starts an exchange. `transaction` should be random.
    pub fn ask(&mut self, now: Duration, transaction: u32) -> Message {
        let Lease { address, server, rebind_at, expires_at, .. } = self.lease;
        self.transaction = transaction;
        // The tries come closer together towards the lease's end, and drift apart after it.
        self.ask_at = now + (expires_at.abs_diff(now) / 4).clamp(MIN_PAUSE, MAX_PAUSE);
        if self.has_lapsed(now) {
            return broadcast(self.new_request(Kind::Discover));
        }
        let request = DhcpRepr {
            client_ip: address,
            requested_ip: None,
            broadcast: false,
            ..self.new_request(Kind::Request)
        };
        Message {
            to: if now < rebind_at { server } else { Ipv4Addr::BROADCAST },
            ..broadcast(request)
        }
    }

    /// Takes the payload of any datagram for port 68. Returns `None` unless it answers the last [`Self::ask`].
    pub fn receive(&mut self, now: Duration, bytes: &[u8]) -> Option<Answer> {
        let packet = DhcpPacket::new_checked(bytes).ok()?;
        let reply = DhcpRepr::parse(&packet).ok()?;
        let Lease { mac, address, .. } = self.lease;
        if (reply.transaction_id, reply.client_hardware_address.0) != (self.transaction, mac) {
            return None;
        }
        let server = reply.server_identifier?;
        match reply.message_type {
            Kind::Ack if reply.your_ip == address => {
                self.lease = Lease::new(EthernetAddress(mac), address, server, Some(&reply), now);
                self.ask_at = self.lease.renew_at;
                Some(Answer::Renewed)
            }
            Kind::Offer if reply.your_ip == address && self.has_lapsed(now) => {
                let request = self.new_request(Kind::Request);
                Some(Answer::Offered(broadcast(DhcpRepr {
                    server_identifier: Some(server),
                    ..request
                })))
            }
            // A server that has lost its records refuses a renewal, but may grant the same address afresh.
            Kind::Nak => {
                if !self.has_lapsed(now) {
                    self.lease.expires_at = now;
                    self.ask_at = now + MIN_PAUSE;
                }
                Some(Answer::Refused)
            }
            _ => None,
        }
    }

    /// From a client that has no lease, and would like its old address.
    fn new_request(&self, message_type: Kind) -> DhcpRepr<'static> {
        let mac = EthernetAddress(self.lease.mac);
        let none: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
        DhcpRepr {
            message_type,
            transaction_id: self.transaction,
            secs: 0,
            client_hardware_address: mac,
            client_ip: none,
            your_ip: none,
            server_ip: none,
            router: None,
            subnet_mask: None,
            relay_agent_ip: none,
            broadcast: true,
            requested_ip: Some(self.lease.address),
            client_identifier: Some(mac),
            server_identifier: None,
            parameter_request_list: None,
            dns_servers: None,
            max_size: None,
            lease_duration: None,
            renew_duration: None,
            rebind_duration: None,
            additional_options: &[],
        }
    }
}

fn broadcast(message: DhcpRepr) -> Message {
    let mut bytes = vec![0; message.buffer_len().max(MESSAGE_BYTES)];
    // It can fail only for lack of room.
    let _ = message.emit(&mut DhcpPacket::new_unchecked(&mut bytes[..]));
    Message { to: Ipv4Addr::BROADCAST, bytes }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
    const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

    fn renewal() -> Renewal {
        Renewal::new(Lease::new(EthernetAddress([2; 6]), OURS, SERVER, None, Duration::ZERO))
    }

    fn kind(message: &Message) -> Kind {
        DhcpRepr::parse(&DhcpPacket::new_unchecked(&message.bytes[..])).unwrap().message_type
    }

    fn answer(message: &Message, message_type: Kind, your_ip: Ipv4Addr, seconds: u32) -> Vec<u8> {
        let packet = DhcpPacket::new_unchecked(&message.bytes[..]);
        let server_identifier = Some(SERVER);
        let lease_duration = Some(seconds);
        let asked = DhcpRepr::parse(&packet).unwrap();
        broadcast(DhcpRepr { message_type, your_ip, server_identifier, lease_duration, ..asked })
            .bytes
    }

    #[test]
    fn each_lease_is_renewed_half_way_with_its_server() {
        let mut renewal = renewal();
        for (due, granted) in [(60, 1000), (560, 0), (562, u32::MAX)] {
            let now = renewal.ask_at();
            assert_eq!(now.as_secs(), due);
            let request = renewal.ask(now, 7);
            assert_eq!(request.to == SERVER, due != 562);
            let ack = answer(&request, Kind::Ack, OURS, granted);
            assert!(matches!(renewal.receive(now, &ack), Some(Answer::Renewed)));
        }
        assert_eq!(renewal.ask_at().as_secs(), 562 + u64::from(u32::MAX / 2));
    }

    #[test]
    fn a_silent_server_is_asked_for_ever_and_then_grants_the_same_address() {
        let mut renewal = renewal();
        let mut stages = Vec::new();
        while renewal.ask_at() < Duration::from_secs(86_400) {
            let now = renewal.ask_at();
            let message = renewal.ask(now, 7);
            assert!((MIN_PAUSE..=MAX_PAUSE).contains(&(renewal.ask_at() - now)));
            stages.push((kind(&message), message.to));
        }
        stages.dedup();
        let all = Ipv4Addr::BROADCAST;
        assert_eq!(stages, [(Kind::Request, SERVER), (Kind::Request, all), (Kind::Discover, all)]);

        let now = renewal.ask_at();
        let discover = renewal.ask(now, 8);
        assert!(renewal.receive(now, &answer(&discover, Kind::Offer, SERVER, 600)).is_none());
        let offer = answer(&discover, Kind::Offer, OURS, 600);
        let Some(Answer::Offered(request)) = renewal.receive(now, &offer) else {
            panic!("no request")
        };
        renewal.receive(now, &answer(&request, Kind::Ack, OURS, 600));
        assert!(!renewal.has_lapsed(now));
    }

    #[test]
    fn a_refusal_starts_afresh_and_other_clients_answers_do_nothing() {
        let mut renewal = renewal();
        let now = renewal.ask_at();
        let others = renewal.ask(now, 7);
        let ours = renewal.ask(now, 8);
        assert!(renewal.receive(now, &answer(&others, Kind::Nak, OURS, 0)).is_none());
        assert!(renewal.receive(now, &answer(&ours, Kind::Ack, SERVER, 600)).is_none());
        assert!(matches!(
            renewal.receive(now, &answer(&ours, Kind::Nak, OURS, 0)),
            Some(Answer::Refused)
        ));
        assert_eq!(kind(&renewal.ask(renewal.ask_at(), 9)), Kind::Discover);
    }
}
