//! A server's address as the user writes it.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

/// A server as the user named it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Named {
    /// Its IP address, with any host name resolved.
    pub address: IpAddr,
    /// Its port for UDP, or for RDMA if it speaks only RNBD. `None` means the usual one.
    pub port: Option<u16>,
    /// Its port for RDMA, where a `--path` names the server and gives one.
    pub rdma_port: Option<u16>,
}

pub(crate) fn parse_server(text: &str) -> Result<Named, String> {
    // A fuzzer's names must reach no name server.
    let resolve = |text: &str| {
        if cfg!(fuzzing) {
            text.parse().ok()
        } else {
            text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6)
        }
    };
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let found = bare
        .parse()
        .ok()
        .map(|address| SocketAddr::new(address, 0))
        .or_else(|| resolve(text))
        .or_else(|| resolve(&format!("{text}:0")));
    let found = found.ok_or("write an address or a host name that resolves, as in 192.0.2.1, 192.0.2.1:7077 or [2001:db8::1]:7077")?;
    Ok(Named {
        address: found.ip().to_canonical(),
        port: Some(found.port()).filter(|port| *port != 0),
        rdma_port: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_are_named_with_or_without_a_port() {
        for (text, address, port) in [
            ("192.0.2.1", "192.0.2.1", None),
            ("192.0.2.1:9", "192.0.2.1", Some(9)),
            ("2001:db8::1", "2001:db8::1", None),
            ("[2001:db8::1]", "2001:db8::1", None),
            ("[2001:db8::1]:9", "2001:db8::1", Some(9)),
            ("localhost", "127.0.0.1", None),
            ("localhost:9", "127.0.0.1", Some(9)),
        ] {
            assert_eq!(
                parse_server(text),
                Ok(Named { address: address.parse().unwrap(), port, rdma_port: None })
            );
        }
    }
}
