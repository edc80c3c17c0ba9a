//! Pings another server, and tells the peer monitor what comes back.

use super::Pools;
use nd_base::{Access, Errno, Request, Role, UnitName};
use nd_sys::lock;
use pool::mirror::PeerMonitor;
use pool::{Command, Outcome, RpcClient};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(200);
/// A host reports a closed port six times and then once a second, so a probe must get in before the link's resends.
const BEFORE_PROBE: Duration = Duration::from_millis(5);
/// A client that gets no answer for this long is made anew, in case this server's key has changed.
const REDIAL: Duration = Duration::from_secs(10);

/// Whether a datagram to `peer` comes back as one that no program took.
fn is_port_closed(me: IpAddr, peer: SocketAddr) -> bool {
    let probe = || {
        let socket = UdpSocket::bind((me, 0))?;
        socket.connect(peer)?;
        socket.set_read_timeout(Some(INTERVAL / 4))?;
        socket.send(&[0]).and_then(|_| socket.recv(&mut [0]))
    };
    probe().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Pings `peer` for as long as it `is_wanted`.
pub(super) fn run(
    pools: &Pools,
    me: SocketAddr,
    peer: SocketAddr,
    is_wanted: &AtomicBool,
) -> io::Result<()> {
    let mut reply_length: u32 = 512;
    while is_wanted.load(Relaxed) {
        let servers = [Some(peer), None, None, None];
        let mut rpc: RpcClient = pools.peer_client.rpc(
            me.ip(),
            UnitName::ROOT,
            Access::ReadOnly,
            Role::PeerRpc,
            servers,
        )?;
        let mut sent_at: Option<Instant> = None;
        let mut heard_at: Instant = Instant::now();
        while is_wanted.load(Relaxed) && heard_at.elapsed() < REDIAL {
            let was_heard_lately = heard_at.elapsed() < PeerMonitor::FAILURE_WINDOW;
            let timeout: Duration = if was_heard_lately { BEFORE_PROBE } else { INTERVAL };
            if sent_at.is_none() && rpc.run(timeout, RpcClient::is_connected) {
                let wants_leases =
                    pools.snapshot().legs.values().any(|mirrored| mirrored.wants_leases());
                let ping: Request = Command::Ping { port: me.port(), wants_leases }.request();
                sent_at = Some(Instant::now());
                rpc.start(Request { length: reply_length, ..ping }, &[]);
            }
            let has_ended =
                sent_at.is_some() && rpc.run(timeout, |rpc| rpc.round().outcome().is_some());
            let ended: Option<Instant> = if has_ended { sent_at.take() } else { None };
            if let Some(asked_at) = ended
                && let Some(reply) = rpc.round().reply(0)
            {
                heard_at = Instant::now();
                lock(&pools.monitor).on_answer(heard_at, peer, asked_at, reply);
                rpc.run(INTERVAL, |_| false);
            } else if has_ended
                && rpc.round().outcome() == Some(Outcome::AllFailed(Errno::EMSGSIZE))
            {
                reply_length = (reply_length * 2).min(Command::LONGEST as u32);
            } else {
                let probed_at: Instant = Instant::now();
                if is_port_closed(me.ip(), peer) {
                    lock(&pools.monitor).on_refused(Instant::now(), peer, probed_at);
                }
            }
        }
    }
    Ok(())
}
