//! The parts of a `user` line that name other servers or a Ceph image.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

const USUAL_PORT: u16 = 7077;
const MAX_LEGS: usize = 4;

/// Reads `ADDR` or `ADDR:PORT`, where a server listens on UDP. An error is a message for the operator.
pub fn parse_server(text: &str) -> Result<SocketAddr, String> {
    let bare = text
        .trim_start_matches('[')
        .trim_end_matches(']')
        .parse()
        .map(|address: IpAddr| SocketAddr::new(address, USUAL_PORT));
    let server = bare.or_else(|_| text.parse()).ok().filter(|server| {
        server.port() != 0 && !server.ip().is_unspecified() && !server.ip().is_multicast()
    });
    let server = server.ok_or_else(|| {
        format!("{text:?} is not a server: write its address, as in 192.0.2.1 or 192.0.2.1:7077")
    })?;
    Ok(SocketAddr::new(server.ip().to_canonical(), server.port()))
}

pub(crate) fn parse_legs(text: &str) -> Result<Vec<SocketAddr>, String> {
    let legs: Vec<SocketAddr> = text.split(',').map(parse_server).collect::<Result<_, _>>()?;
    if !(2..=MAX_LEGS).contains(&legs.len())
        || (1..legs.len()).any(|index| legs[..index].contains(&legs[index]))
    {
        Err(format!(
            "mirror={text} is not a list of 2 to {MAX_LEGS} different servers: name each leg's server once, this one among them"
        ))
    } else if legs.iter().any(|leg| leg.is_ipv4() != legs[0].is_ipv4()) {
        Err("mirror= mixes IPv4 and IPv6: use one for all".into())
    } else {
        Ok(legs)
    }
}

/// Its path is the word itself. Every other device's is absolute.
pub(crate) fn parse_image(word: &str) -> Result<PathBuf, String> {
    let is_name = |name: &str| {
        !["", ".", ".."].contains(&name)
            && !name.contains(|letter: char| {
                letter.is_control() || "/@\u{feff}\u{fffd}".contains(letter)
            })
    };
    match word["rbd:".len()..].split_once('/') {
        Some((pool, image)) if is_name(pool) && is_name(image) => Ok(word.into()),
        _ => Err(format!("{word:?} is not a Ceph image: write rbd:POOL/IMAGE")),
    }
}

/// `POOL/IMAGE`, if `path` names a Ceph image.
pub fn ceph_image(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("rbd:")
}

/// The inverse of [`parse_legs`].
pub(crate) fn format_legs(legs: &[SocketAddr]) -> String {
    let show = |leg: &SocketAddr| {
        if leg.port() == USUAL_PORT { leg.ip().to_string() } else { leg.to_string() }
    };
    legs.iter().map(show).collect::<Vec<String>>().join(",")
}
