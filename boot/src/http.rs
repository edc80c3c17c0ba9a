//! A small HTTP/1.1 server, which answers one GET or HEAD on each connection.
//!
//! It serves both the boot files and the status page. Its callers decide whom to admit and what a path means.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

/// How long a client has to send its whole request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to wait after a failed accept. The usual cause is a lack of descriptors, which passes.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const CHUNK_BYTES: u64 = 64 << 10;

/// The limits and headers for one kind of service.
#[derive(Debug)]
pub struct Policy {
    max_request_bytes: usize,
    max_headers: usize,
    /// How long a client may go without reading any of its response.
    stall_timeout: Duration,
    response_timeout: Duration,
    /// Whether a request on loopback must name `localhost` or an address. This defeats DNS rebinding.
    checks_host: bool,
    /// The answer to any method but GET and HEAD.
    other_method: Status,
    /// Whole lines, sent with every response.
    headers: &'static str,
}

impl Policy {
    /// For large files that firmware fetches. A transfer may take an hour, and stall for a minute.
    pub const FILES: Self = Self {
        max_request_bytes: 8 << 10,
        max_headers: 64,
        stall_timeout: Duration::from_secs(60),
        response_timeout: Duration::from_secs(3600),
        checks_host: false,
        other_method: Status::NotImplemented,
        headers: "",
    };

    /// For small pages that a browser shows. A response may take ten seconds, and other sites cannot read or frame it.
    pub const PAGES: Self = Self {
        max_request_bytes: 16 << 10,
        max_headers: usize::MAX,
        stall_timeout: Duration::from_secs(10),
        response_timeout: Duration::from_secs(10),
        checks_host: true,
        other_method: Status::MethodNotAllowed,
        headers: "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:; \
                  frame-ancestors 'none'\r\nX-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\n",
    };

    /// Parses what has arrived of a request. Returns `None` until it is whole, and then the request or its refusal.
    pub fn parse(&self, bytes: &[u8], is_on_loopback: bool) -> Option<Result<Request, Status>> {
        let lines: usize = bytes.iter().filter(|&&byte| byte == b'\n').count();
        let mut headers = vec![httparse::EMPTY_HEADER; lines.min(self.max_headers)];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(bytes) {
            Ok(httparse::Status::Complete(_)) => Some(self.check(&request, is_on_loopback)),
            Ok(httparse::Status::Partial) if bytes.len() < self.max_request_bytes => None,
            Ok(httparse::Status::Partial) => Some(Err(Status::HeadersTooLarge)),
            Err(_) => Some(Err(Status::BadRequest)),
        }
    }

    fn check(&self, request: &httparse::Request, is_on_loopback: bool) -> Result<Request, Status> {
        let (Some(method @ ("GET" | "HEAD")), Some(target)) = (request.method, request.path) else {
            return Err(self.other_method);
        };
        let host = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
        let names_another_host: bool =
            host.is_some_and(|host| !is_localhost_or_address(&String::from_utf8_lossy(host.value)));
        if self.checks_host && is_on_loopback && names_another_host {
            return Err(Status::Misdirected);
        }
        let path: &str = target.split_once('?').map_or(target, |(path, _query)| path);
        Ok(Request { path: path.to_owned(), is_head: method == "HEAD" })
    }
}

/// `host` is the value of a Host header, with or without a port.
fn is_localhost_or_address(host: &str) -> bool {
    let name: &str = match host.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => name,
        _ => host,
    };
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

/// A GET or HEAD that its [`Policy`] allows.
#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    /// Without the query, and not percent-decoded.
    pub path: String,
    /// Whether the client wants only the headers.
    pub is_head: bool,
}

/// The status of a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// 200: the body is what was asked for.
    Ok,
    /// 400: the request is malformed or cut short.
    BadRequest,
    /// 404: the path means nothing.
    NotFound,
    /// 405: a page takes only GET and HEAD.
    MethodNotAllowed,
    /// 408: the request came too slowly.
    RequestTimeout,
    /// 421: the request names another host.
    Misdirected,
    /// 431: the request is longer than the policy allows.
    HeadersTooLarge,
    /// 500: the body says what went wrong.
    InternalError,
    /// 501: a file takes only GET and HEAD.
    NotImplemented,
    /// 503: too many transfers are running.
    Unavailable,
}

impl Status {
    /// The code and its reason, as in `404 Not Found`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::NotFound => "404 Not Found",
            Self::MethodNotAllowed => "405 Method Not Allowed",
            Self::RequestTimeout => "408 Request Timeout",
            Self::Misdirected => "421 Misdirected Request",
            Self::HeadersTooLarge => "431 Request Header Fields Too Large",
            Self::InternalError => "500 Internal Server Error",
            Self::NotImplemented => "501 Not Implemented",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// One client's connection: read its request, respond once, and drop it.
pub struct Connection {
    stream: TcpStream,
    policy: &'static Policy,
    /// True after a HEAD, even one that is refused.
    omits_body: bool,
}

impl Connection {
    /// Takes the next connection. It pauses before it returns an error other than `WouldBlock`, so a caller may loop.
    pub fn accept(listener: &TcpListener, policy: &'static Policy) -> io::Result<Self> {
        match listener.accept() {
            Ok((stream, _)) => Ok(Self { stream, policy, omits_body: false }),
            Err(error) => {
                if error.kind() != ErrorKind::WouldBlock {
                    std::thread::sleep(ACCEPT_RETRY);
                }
                Err(error)
            }
        }
    }

    /// The socket, for its addresses.
    pub fn stream(&self) -> &TcpStream {
        &self.stream
    }

    /// Waits up to ten seconds for the request. The inner error is the status to refuse it with.
    pub fn read_request(&mut self) -> io::Result<Result<Request, Status>> {
        let deadline: Instant = Instant::now() + REQUEST_TIMEOUT;
        let is_on_loopback: bool = self.stream.local_addr()?.ip().to_canonical().is_loopback();
        let mut buffer: Vec<u8> = vec![0; self.policy.max_request_bytes];
        let mut length: usize = 0;
        loop {
            let left: Duration = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Ok(Err(Status::RequestTimeout));
            }
            self.stream.set_read_timeout(Some(left))?;
            match self.stream.read(&mut buffer[length..]) {
                Ok(0) => return Ok(Err(Status::BadRequest)),
                Ok(count) => length += count,
                Err(error) if is_temporary(&error) => continue,
                Err(error) => return Err(error),
            }
            self.omits_body = buffer.starts_with(b"HEAD ");
            if let Some(request) = self.policy.parse(&buffer[..length], is_on_loopback) {
                return Ok(request);
            }
        }
    }

    /// Sends a response whose body is in memory.
    pub fn respond(
        &mut self,
        status: Status,
        content_type: &str,
        mut body: &[u8],
    ) -> io::Result<()> {
        self.respond_from(status, content_type, body.len() as u64, &mut body)
    }

    /// Sends a response whose body is the next `length` bytes of `body`.
    pub fn respond_from(
        &mut self,
        status: Status,
        content_type: &str,
        length: u64,
        body: &mut dyn Read,
    ) -> io::Result<()> {
        let deadline: Instant = Instant::now() + self.policy.response_timeout;
        let head: String = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n\
             {}Cache-Control: no-store\r\nConnection: close\r\n\r\n",
            self.policy.headers
        );
        self.stream.set_nodelay(true)?;
        self.send(head.as_bytes(), deadline)?;
        let mut left: u64 = if self.omits_body { 0 } else { length };
        let mut buffer: Vec<u8> = vec![0; left.min(CHUNK_BYTES) as usize];
        while left > 0 {
            let chunk: &mut [u8] = &mut buffer[..left.min(CHUNK_BYTES) as usize];
            body.read_exact(chunk)?;
            self.send(chunk, deadline)?;
            left -= chunk.len() as u64;
        }
        Ok(())
    }

    fn send(&mut self, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
        while !bytes.is_empty() {
            let left: Duration = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Err(io::Error::other("it is too slow"));
            }
            self.stream.set_write_timeout(Some(left.min(self.policy.stall_timeout)))?;
            match self.stream.write(bytes) {
                Ok(count) => bytes = &bytes[count..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(io::Error::other("it has stopped reading"));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Drop for Connection {
    /// Closing with bytes unread would reset the connection, and lose the end of the response.
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Write);
        if self.stream.set_nonblocking(true).is_ok() {
            let _ = self.stream.read(&mut vec![0; self.policy.max_request_bytes]);
        }
    }
}

fn is_temporary(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(policy: &Policy, request: &str, is_on_loopback: bool) -> Option<Status> {
        policy.parse(request.as_bytes(), is_on_loopback).unwrap().err()
    }

    #[test]
    fn a_page_on_loopback_is_refused_to_another_hosts_name() {
        let get = |host: &str| format!("GET / HTTP/1.1\r\nhOST: {host} \r\n\r\n");
        for host in ["localhost", "LocalHost:7081", "127.0.0.1:7081", "[::1]", "[::1]:7081"] {
            assert_eq!(refusal(&Policy::PAGES, &get(host), true), None, "{host}");
        }
        for host in ["rebound.example", "localhost.example:7081", "127.0.0.1.example", ""] {
            assert_eq!(refusal(&Policy::PAGES, &get(host), true), Some(Status::Misdirected));
            assert_eq!(refusal(&Policy::PAGES, &get(host), false), None);
            assert_eq!(refusal(&Policy::FILES, &get(host), true), None);
        }
    }

    #[test]
    fn each_policy_has_its_own_limits() {
        let long: String = format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(8 << 10));
        assert_eq!(refusal(&Policy::FILES, &long, false), Some(Status::HeadersTooLarge));
        assert_eq!(Policy::PAGES.parse(long.as_bytes(), false), None);
        let many: String = format!("GET / HTTP/1.1\n{}\n", "A: a\n".repeat(65));
        assert_eq!(refusal(&Policy::FILES, &many, false), Some(Status::BadRequest));
        assert_eq!(refusal(&Policy::PAGES, &many, false), None);
        let put: &str = "PUT / HTTP/1.1\r\n\r\n";
        assert_eq!(refusal(&Policy::FILES, put, false), Some(Status::NotImplemented));
        assert_eq!(refusal(&Policy::PAGES, put, false), Some(Status::MethodNotAllowed));
    }

    #[test]
    fn a_request_may_arrive_in_any_pieces() {
        let bytes: &[u8] = b"HEAD /a?b HTTP/1.0\r\nA: a\r\nB: b\r\n\r\n";
        for length in 0..bytes.len() {
            assert_eq!(Policy::FILES.parse(&bytes[..length], false), None, "{length}");
        }
        let request = Request { path: "/a".into(), is_head: true };
        assert_eq!(Policy::FILES.parse(bytes, false), Some(Ok(request)));
    }
}
