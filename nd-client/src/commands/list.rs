//! `nd-client list`: the units that this machine may open.

use crate::classic;
use crate::target::{Choice, Server, Target};
use anyhow::{Result, ensure};
use nd_base::{Access, Link, LinkEvent, Transport, UnitName, human_size};
use nd_link::NdLink;
use nd_proto::extended::message::ListedUnit;
use nd_sys::wait_readable;
use std::io::{self, Write};
use std::time::{Duration, Instant};

/// After this long with no listing, the server is looked for again.
const ONE_TRY: Duration = Duration::from_secs(2);

/// The arguments of `nd-client list`.
#[derive(clap::Args, Debug)]
pub struct ListArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Finds a server, and prints the units that it has for this machine.
pub fn list(target: &Target, args: &ListArgs) -> Result<()> {
    let started = Instant::now();
    let (server, units) = loop {
        let server = target.locate(&[])?;
        if target.transport == Choice::Classic {
            let units = classic::list(&server)?;
            break (server, units);
        }
        ensure!(
            server.state.is_some(),
            "{server} does not answer the nd protocol, and RNBD has no way to list units: name one instead"
        );
        if let Some(units) = ask(&server) {
            break (server, units);
        }
        ensure!(
            target.timeout.is_none_or(|timeout| started.elapsed() < timeout),
            "{server} was found but gave no list: see its log"
        );
    };
    let mut out = io::stdout().lock();
    if args.json {
        let describe = |ListedUnit { unit, size }: &ListedUnit| serde_json::json!({"unit": unit, "size": size, "read_only": unit.is_public()});
        let units: Vec<serde_json::Value> = units.iter().map(describe).collect();
        let report = serde_json::json!({"server": server.address(), "units": units});
        return Ok(writeln!(out, "{report}")?);
    }
    writeln!(
        out,
        "{server} has {} unit{} for this machine",
        units.len(),
        if units.len() == 1 { "" } else { "s" }
    )?;
    if units.is_empty() {
        writeln!(
            io::stderr(),
            "either its table gives this machine none, or it wants this machine's key: see `ndctl status` there, or give --key"
        )?;
    }
    for ListedUnit { unit, size } in units {
        writeln!(
            out,
            "{:<6} {:>10}  {}",
            unit.to_string(),
            human_size(size),
            if unit.is_public() { "read-only" } else { "read-write" }
        )?;
    }
    Ok(())
}

fn ask(server: &Server) -> Option<Vec<ListedUnit>> {
    let transports = [Transport::Udp, Transport::Ip]
        .into_iter()
        .filter(|transport| server.target.transport.uses(*transport));
    let mut links: Vec<NdLink> = transports
        .filter_map(|transport| server.link(transport, UnitName::ROOT, Access::ReadOnly, 0).ok())
        .collect();
    let give_up_at = Instant::now() + ONE_TRY;
    for link in &mut links {
        link.connect(Instant::now());
    }
    let mut is_serving = true;
    while Instant::now() < give_up_at {
        let now: Instant = Instant::now();
        let mut deadline: Instant = give_up_at;
        for link in &mut links {
            let mut has_connected = false;
            link.poll(now, &mut |event| match event {
                LinkEvent::Connected => has_connected = true,
                LinkEvent::State(state) => is_serving = state.serving,
                _ => {}
            });
            if has_connected {
                link.client.list();
            } else if let Some(units) = link.client.take_listing() {
                // While the server is off, its table may be half rewritten.
                return is_serving.then_some(units);
            }
            link.transmit(now);
            deadline = link.prepare_to_sleep(now).map_or(deadline, |at| at.min(deadline));
        }
        wait_readable(links.iter().map(NdLink::fd), Some(deadline));
    }
    None
}
