//! Accepts TCP connections on a thread of its own, and hands each to a poll group.

use crate::doors::addresses::{group_of, is_on};
use crate::model::refused::Machine;
use nd_base::Transport;
use nd_sys::{Mailbox, Postbox, mailbox};
use nix::sys::socket::{setsockopt, sockopt};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::{io, thread, time::Duration};

/// TCP keep-alive, which ends a connection to a dead peer in 90 s.
const KEEPALIVE_IDLE_SECONDS: u32 = 30;
const KEEPALIVE_INTERVAL_SECONDS: u32 = 10;
const KEEPALIVE_PROBES: u32 = 6;

#[derive(Debug)]
pub struct Accepted {
    pub socket: TcpStream,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

/// How new connections are shared among the poll groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Steering {
    /// Each goes to the next group.
    InTurn,
    /// All from one address go to one group, so that they can share state with no lock.
    ByAddress,
}

/// Returns where it listens, and a mailbox for each group.
pub fn accept_at(
    transport: Transport,
    listener: TcpListener,
    groups: usize,
    interfaces: &[u32],
    steering: Steering,
) -> io::Result<(SocketAddr, Vec<Mailbox<Accepted>>)> {
    let address: SocketAddr = listener.local_addr()?;
    let interfaces: Vec<u32> = interfaces.to_vec();
    let (postboxes, mailboxes): (Vec<Postbox<Accepted>>, _) =
        (0..groups).map(|_| mailbox()).collect::<io::Result<_>>()?;
    thread::Builder::new().name("acceptor".into()).spawn(move || {
        for (turn, socket) in listener.incoming().enumerate() {
            match socket.map(prepare) {
                Ok(Ok(accepted)) if is_on(&interfaces, accepted.local.ip()) => {
                    let group = match steering {
                        Steering::InTurn => turn % groups,
                        Steering::ByAddress => group_of(accepted.peer.ip(), groups),
                    };
                    postboxes[group].post(accepted);
                }
                Ok(Ok(Accepted { local, peer, .. })) => {
                    let machine = Machine { address: peer.ip(), name: None };
                    machine.refused(
                        transport,
                        format_args!("connected to {}, whose interface is not served", local.ip()),
                        "connect to another address, or add that interface with --interface",
                    );
                }
                // The client has already gone.
                Ok(Err(_)) => {}
                // The process is most likely out of descriptors, which is temporary.
                Err(_) => thread::sleep(Duration::from_millis(20)),
            }
        }
    })?;
    Ok((address, mailboxes))
}

fn prepare(socket: TcpStream) -> io::Result<Accepted> {
    socket.set_nonblocking(true)?;
    socket.set_nodelay(true)?;
    setsockopt(&socket, sockopt::KeepAlive, &true)?;
    setsockopt(&socket, sockopt::TcpKeepIdle, &KEEPALIVE_IDLE_SECONDS)?;
    setsockopt(&socket, sockopt::TcpKeepInterval, &KEEPALIVE_INTERVAL_SECONDS)?;
    setsockopt(&socket, sockopt::TcpKeepCount, &KEEPALIVE_PROBES)?;
    let canonical =
        |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    Ok(Accepted {
        local: canonical(socket.local_addr()?),
        peer: canonical(socket.peer_addr()?),
        socket,
    })
}
