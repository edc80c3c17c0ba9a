//! `--http`: the status page, its JSON and the metrics. Nothing here changes anything, and it shares no port with the
//! boot files.

mod history;
mod metrics;
mod page;

use crate::admin::Admin;
use anyhow::{Context, Result};
use history::History;
use nd_boot::http::{self, Connection, Policy};
use nd_control::Status;
use nd_sys::lock;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

/// `--http on`.
pub const DEFAULT_ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 7081);
/// After making a status, the next waits this many times as long as that took, so that no visitor can keep the server busy.
const BACKOFF_FACTOR: u32 = 4;
/// Connections beyond this many are closed at once.
const MAX_CONNECTIONS: usize = 64;

struct Pages {
    admin: Arc<Admin>,
    history: Mutex<History>,
    next_status_at: Mutex<Instant>,
}

impl Pages {
    fn status(&self) -> Status {
        let mut next_status_at = lock(&self.next_status_at);
        thread::sleep(next_status_at.saturating_duration_since(Instant::now()));
        let start = Instant::now();
        let status: Status = self.admin.status();
        *next_status_at =
            Instant::now() + (start.elapsed() * BACKOFF_FACTOR).min(Duration::from_secs(2));
        status
    }

    fn answer(&self, mut connection: Connection) -> io::Result<()> {
        let request = connection.read_request()?;
        match request.and_then(|request| self.get(&request.path).ok_or(http::Status::NotFound)) {
            Ok((kind, text)) => connection.respond(http::Status::Ok, kind, text.as_bytes()),
            Err(status) => {
                connection.respond(status, "text/plain", format!("{status}\n").as_bytes())
            }
        }
    }

    /// Returns a page's content type and text.
    fn get(&self, path: &str) -> Option<(&'static str, String)> {
        match path {
            "/" => Some((
                "text/html; charset=utf-8",
                page::render(&self.status(), &lock(&self.history)),
            )),
            "/status.json" => Some((
                "application/json",
                serde_json::to_string_pretty(&self.status()).ok()? + "\n",
            )),
            "/metrics" => {
                Some(("text/plain; version=0.0.4; charset=utf-8", metrics::render(&self.status())))
            }
            _ => None,
        }
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).with_context(|| {
        format!("cannot serve the status page at {address}: choose another place with --http")
    })
}

pub fn start(listener: TcpListener, admin: Arc<Admin>) -> Result<()> {
    tracing::info!("the status page is at http://{}/", listener.local_addr()?);
    let history = History::new(admin.activity()).into();
    let pages = Arc::new(Pages { admin, history, next_status_at: Instant::now().into() });
    let sampled = pages.clone();
    thread::Builder::new().name("history".into()).spawn(move || {
        loop {
            thread::sleep(history::INTERVAL);
            let activity = sampled.admin.activity();
            lock(&sampled.history).add(activity);
        }
    })?;
    thread::Builder::new().name("http".into()).spawn(move || serve(&listener, &pages))?;
    Ok(())
}

fn serve(listener: &TcpListener, pages: &Arc<Pages>) {
    // Each connection's thread holds a clone, so the count is one more than the connections.
    let slots: Arc<()> = Arc::new(());
    loop {
        let Ok(connection) = Connection::accept(listener, &Policy::PAGES) else { continue };
        if Arc::strong_count(&slots) > MAX_CONNECTIONS {
            continue;
        }
        let slot: Arc<()> = slots.clone();
        let pages: Arc<Pages> = pages.clone();
        let _ = thread::Builder::new().name("http".into()).spawn(move || {
            let _ = pages.answer(connection);
            drop(slot);
        });
    }
}
