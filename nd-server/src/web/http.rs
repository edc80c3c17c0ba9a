//! Just enough HTTP: one GET or HEAD to a connection.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{sync::Arc, thread};

const MOST_CONNECTIONS: usize = 64;
const MOST_REQUEST: usize = 16 << 10;
/// For the whole of a request, and again for its answer.
const PATIENCE: Duration = Duration::from_secs(10);
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

pub type Lookup = Arc<dyn Fn(&str) -> Option<(&'static str, String)> + Send + Sync>;

pub fn serve(listener: &TcpListener, lookup: Lookup) {
    for stream in listener.incoming() {
        match stream {
            Ok(stream) if Arc::strong_count(&lookup) <= MOST_CONNECTIONS => {
                let lookup = lookup.clone();
                let _ = thread::Builder::new()
                    .name("http".into())
                    .spawn(move || converse(&stream, &lookup));
            }
            Ok(_) => {}
            // Out of descriptors, most likely, which passes.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn left_until(deadline: Instant) -> io::Result<Option<Duration>> {
    deadline.checked_duration_since(Instant::now()).map(Some).ok_or(io::ErrorKind::TimedOut.into())
}

fn converse(mut stream: &TcpStream, lookup: &Lookup) -> io::Result<()> {
    let (deadline, mut request, mut piece) = (Instant::now() + PATIENCE, Vec::new(), [0; 4096]);
    let is_whole =
        |request: &[u8]| request.windows(3).any(|end| end == b"\n\r\n" || end.ends_with(b"\n\n"));
    while !is_whole(&request) && request.len() < MOST_REQUEST {
        stream.set_read_timeout(left_until(deadline)?)?;
        match stream.read(&mut piece)? {
            0 => return Ok(()),
            count => request.extend(&piece[..count]),
        }
    }
    let is_private = stream.local_addr()?.ip().to_canonical().is_loopback();
    let text = String::from_utf8_lossy(&request);
    let found = match is_whole(&request) {
        true => path_of(&text, is_private).and_then(|path| lookup(path).ok_or("404 Not Found")),
        false => Err("431 Request Header Fields Too Large"),
    };
    let (status, (kind, body)) = found.map_or_else(
        |status| (status, ("text/plain", format!("{status}\n"))),
        |page| ("200 OK", page),
    );
    let answer = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nContent-Security-Policy: {POLICY}\r\n\
         X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if text.starts_with("HEAD ") { "" } else { &body }
    );
    let (deadline, mut rest) = (Instant::now() + PATIENCE, answer.as_bytes());
    while !rest.is_empty() {
        stream.set_write_timeout(left_until(deadline)?)?;
        rest = &rest[stream.write(rest)?..];
    }
    Ok(())
}

/// An error is a status. On loopback another host's name is refused, since a web page could have pointed it here.
pub fn path_of(request: &str, is_private: bool) -> Result<&str, &'static str> {
    let mut lines = request.lines();
    let words: Vec<&str> = lines.next().unwrap_or_default().split(' ').collect();
    let host = lines
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.eq_ignore_ascii_case("host"));
    let is_ours = |host: &str| {
        let name = host
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(host, |(name, _)| name);
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    match words[..] {
        ["GET" | "HEAD", _, _]
            if is_private && host.is_some_and(|(_, host)| !is_ours(host.trim())) =>
        {
            Err("421 Misdirected Request")
        }
        ["GET" | "HEAD", target, _] => Ok(target.split('?').next().unwrap_or(target)),
        [_, _, _] => Err("405 Method Not Allowed"),
        _ => Err("400 Bad Request"),
    }
}
