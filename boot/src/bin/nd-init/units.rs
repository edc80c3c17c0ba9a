//! Asking the server what this machine has, and attaching it.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::options::Options;

const ROOT: &str = "nd0";
const SWAP: &str = "nd1";
const PUBLIC: &str = "ndp0";
const ASK_AGAIN: Duration = Duration::from_secs(5);

/// What is attached besides the root.
pub struct Attached {
    pub swap: bool,
    pub public: bool,
}

#[derive(Deserialize)]
struct Listing {
    server: String,
    units: Vec<Unit>,
}

#[derive(Deserialize)]
struct Unit {
    unit: String,
}

impl Listing {
    fn has(&self, name: &str) -> bool {
        self.units.iter().any(|listed| listed.unit == name)
    }
}

/// Waits for a server that has a root for this machine.
pub fn attach(options: &Options) -> Result<Attached> {
    say!("looking for a server");
    let listing = loop {
        let output =
            client(options).args(["list", "--json"]).output().context("cannot run nd-client")?;
        ensure!(
            output.status.code() != Some(2),
            "check nd.server= and nd.transport= on the kernel's command line"
        );
        if output.status.success() {
            let listing: Listing = serde_json::from_slice(&output.stdout)
                .context("nd-client's list makes no sense")?;
            if listing.has(ROOT) {
                break listing;
            }
            say!("{} has no {ROOT} for this machine", listing.server);
        }
        say!(
            "still waiting for a root disk; on the server, give this machine a unit 0 with `ndctl user`"
        );
        std::thread::sleep(ASK_AGAIN);
    };

    let units: Vec<_> = [ROOT, SWAP, PUBLIC].into_iter().filter(|unit| listing.has(unit)).collect();
    say!("attaching {} from {}", units.join(", "), listing.server);
    let status =
        client(options).args(["attach", "--on-version-change", "reboot"]).args(&units).status()?;
    ensure!(status.success(), "nd-client could not attach the units, for the reason above");
    Ok(Attached { swap: listing.has(SWAP), public: listing.has(PUBLIC) })
}

fn client(options: &Options) -> Command {
    let mut client = Command::new("/usr/bin/nd-client");
    client
        .env("PATH", "/usr/sbin:/usr/bin")
        .args(&options.client_flags)
        .stdin(Stdio::null())
        .stderr(Stdio::inherit());
    client
}
