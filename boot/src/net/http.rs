//! Boot files by HTTP: one GET or HEAD to a connection, and a thread for each.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::binding::{Binding, readable};
use super::files::{Asker, BootFile, Files, Protocol};
use super::limits::{LONGEST_TRANSFER, TOO_MANY, Transfers, complain};
use super::sockets::Interfaces;

const MOST_REQUEST_BYTES: usize = 8192;
const REQUEST_TIME: Duration = Duration::from_secs(10);
const LONGEST_STALL: Duration = Duration::from_secs(60);
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    pub path: String,
    pub is_head: bool,
}

/// None until the request is whole. An error is the status to answer with.
pub fn parse(bytes: &[u8]) -> Option<Result<Request, &'static str>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    Some(match (request.parse(bytes), request.method, request.path) {
        (Ok(httparse::Status::Partial), ..) if bytes.len() < MOST_REQUEST_BYTES => return None,
        (Ok(httparse::Status::Partial), ..) => Err("431 Request Header Fields Too Large"),
        (Ok(_), Some(method @ ("GET" | "HEAD")), Some(target)) => {
            let path = target.split_once('?').map_or(target, |(path, _)| path);
            Ok(Request { path: path.to_owned(), is_head: method == "HEAD" })
        }
        (Ok(_), ..) => Err("501 Not Implemented"),
        (Err(_), ..) => Err("400 Bad Request"),
    })
}

pub(super) fn serve(binding: Binding<TcpListener>, interfaces: &Interfaces, files: &Arc<Files>) {
    let transfers = Transfers::default();
    let mut bindings: [Binding<TcpListener>; 1] = [binding];
    loop {
        for listener in readable(&mut bindings) {
            match listener.accept() {
                Ok((stream, _)) => admit(stream, interfaces, files, &transfers),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => {
                    complain(format!("HTTP: {error}"));
                    // Descriptors may have run out.
                    std::thread::sleep(Duration::from_millis(100));
                }
            }
        }
    }
}

fn admit(
    mut stream: TcpStream,
    interfaces: &Interfaces,
    files: &Arc<Files>,
    transfers: &Transfers,
) {
    let (Ok(SocketAddr::V4(peer)), Ok(SocketAddr::V4(local))) =
        (stream.peer_addr(), stream.local_addr())
    else {
        return;
    };
    let asker = Asker {
        client: *peer.ip(),
        server: *local.ip(),
        protocol: Protocol::Http,
        is_looking: false,
    };
    if !interfaces.have(asker.server) {
        let what: String = format!("it asks at {}, which is not served", asker.server);
        return Protocol::Http.refuse(asker.client, what, "use an address of an --interface");
    }
    if !files.are_for(asker) {
        return;
    }
    let Some(place) = transfers.admit(asker.client) else {
        Protocol::Http.refuse(asker.client, TOO_MANY[0], TOO_MANY[1]);
        // The empty send buffer takes this without waiting.
        let _ = stream.write_all(head("503 Service Unavailable", 0).as_bytes());
        return;
    };
    let files = files.clone();
    let started = super::spawn("http", move || {
        if let Err(error) = answer(&mut stream, &files, asker) {
            let what: String = format!("its transfer was given up ({error})");
            Protocol::Http.refuse(asker.client, what, "check the machine and its link");
        }
        drop(place);
    });
    started.unwrap_or_else(|error| complain(format!("{error:#}")));
}

fn answer(stream: &mut TcpStream, files: &Files, asker: Asker) -> io::Result<()> {
    stream.set_write_timeout(Some(LONGEST_STALL))?;
    stream.set_nodelay(true)?;
    match read_request(stream)? {
        Err(status) => {
            let what: String = format!("its request got {status}");
            Protocol::Http.refuse(asker.client, what, "send one plain GET or HEAD");
            stream.write_all(head(status, 0).as_bytes())?;
        }
        Ok(Request { path, is_head }) => {
            match files.open(&path, Asker { is_looking: is_head, ..asker }) {
                Ok(Some(mut file)) => {
                    stream.write_all(head("200 OK", file.size).as_bytes())?;
                    if !is_head {
                        send(stream, &mut file)?;
                        files.delivered(&file, asker.client);
                    }
                }
                Ok(None) => stream.write_all(head("404 Not Found", 0).as_bytes())?,
                Err(error) => {
                    let body = format!("{error:#}\n");
                    stream.write_all(
                        head("500 Internal Server Error", body.len() as u64).as_bytes(),
                    )?;
                    stream.write_all(if is_head { &[] } else { body.as_bytes() })?;
                }
            }
        }
    }
    // Closing with bytes unread would reset the connection, and lose the end of the answer.
    let _ = stream.shutdown(Shutdown::Write).and(stream.set_nonblocking(true));
    let _ = stream.read(&mut [0; MOST_REQUEST_BYTES]);
    Ok(())
}

fn read_request(stream: &mut TcpStream) -> io::Result<Result<Request, &'static str>> {
    let deadline = Instant::now() + REQUEST_TIME;
    let (mut buffer, mut length) = ([0; MOST_REQUEST_BYTES], 0);
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(Err("408 Request Timeout"));
        }
        stream.set_read_timeout(Some(left))?;
        match stream.read(&mut buffer[length..]) {
            Ok(0) => return Ok(Err("400 Bad Request")),
            Ok(count) => length += count,
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) => {}
            Err(error) => return Err(error),
        }
        if let Some(request) = parse(&buffer[..length]) {
            return Ok(request);
        }
    }
}

fn send(stream: &mut TcpStream, file: &mut BootFile) -> io::Result<()> {
    let deadline = Instant::now() + LONGEST_TRANSFER;
    let (mut buffer, mut left) = (vec![0; CHUNK_BYTES], file.size);
    while left > 0 {
        let chunk = &mut buffer[..left.min(CHUNK_BYTES as u64) as usize];
        file.contents.read_exact(chunk)?;
        left -= chunk.len() as u64;
        let mut unsent = &*chunk;
        while !unsent.is_empty() {
            match stream.write(unsent) {
                _ if Instant::now() > deadline => return Err(io::Error::other("it is too slow")),
                Ok(count) => unsent = &unsent[count..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(io::Error::other("it has stopped reading"));
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(())
}

fn head(status: &str, length: u64) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: application/octet-stream\r\nContent-Length: {length}\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n"
    )
}
