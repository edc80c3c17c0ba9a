//! Asking the server what this machine has, and attaching it.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nd_boot::init::Options;
use serde::Deserialize;

const ROOT: &str = "nd0";
const SWAP: &str = "nd1";
const PUBLIC: &str = "ndp0";
pub const ALL: [&str; 3] = [ROOT, SWAP, PUBLIC];
/// How long one interface gets to find a server, before the next has its turn.
const ONE_TRY: &str = "--timeout=4";

/// What is attached besides the root.
pub struct Attached {
    pub swap: bool,
    pub public: bool,
}

/// What a server has for this machine.
#[derive(Deserialize)]
pub struct Listing {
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

    pub fn server_address(&self) -> Option<IpAddr> {
        let with_port = self.server.parse().map(|server: SocketAddr| server.ip());
        with_port.or_else(|_| self.server.parse()).ok()
    }
}

/// The program `nd-client`.
pub struct Client {
    flags: Vec<String>,
    /// The root that it runs in, and that its daemon keeps.
    pub root: &'static str,
}

impl Client {
    pub fn new(options: &Options, root: &'static str) -> Self {
        Self { flags: options.client_flags.clone(), root }
    }

    /// Looks for a few seconds for a server that has a root for this machine. The inner error says why there is none.
    pub fn look_for_root(&self) -> Result<Result<Listing, String>> {
        let output = self.command().args([ONE_TRY, "list", "--json"]).output();
        let output = output.context("cannot run nd-client; rebuild the initramfs")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.code() != Some(2),
            "check nd.server= and nd.transport= on the kernel's command line: {}",
            complaint.trim()
        );
        if !output.status.success() {
            return Ok(Err(complaint.lines().last().unwrap_or("nd-client failed").into()));
        }
        let listing: Listing =
            serde_json::from_slice(&output.stdout).context("cannot read nd-client's list of units; rebuild the initramfs with nd-init and nd-client of one release")?;
        if listing.has(ROOT) {
            return Ok(Ok(listing));
        }
        Ok(Err(format!(
            "{} has no {ROOT} for this machine; give it a unit 0 with `ndctl user` or `ndctl clone`",
            listing.server
        )))
    }

    pub fn attach(&self, listing: &Listing) -> Result<Attached> {
        let units: Vec<_> = ALL.into_iter().filter(|unit| listing.has(unit)).collect();
        say!("attaching {} from {}", units.join(", "), listing.server);
        let mut attach = self.command();
        let status =
            attach.args(["attach", "--on-version-change", "reboot"]).args(&units).status()?;
        ensure!(status.success(), "nd-client could not attach the units, for the reason above");
        Ok(Attached { swap: listing.has(SWAP), public: listing.has(PUBLIC) })
    }

    fn command(&self) -> Command {
        let mut client = Command::new("/usr/bin/nd-client");
        client.env_clear().env("PATH", "/usr/sbin:/usr/bin").args(&self.flags).stdin(Stdio::null());
        let root = self.root;
        let enter = move || Ok(nix::unistd::chroot(root).and_then(|()| nix::unistd::chdir("/"))?);
        // SAFETY: the closure only makes system calls; nix copies paths this short to the stack.
        unsafe { client.pre_exec(enter) };
        client
    }
}
