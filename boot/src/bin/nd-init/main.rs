//! The `/init` of nd's initramfs: gets an address, attaches the machine's units and hands over to the root's init.
//!
//! Called as `modprobe`, it loads the modules that the kernel asks for. In an initramfs of initramfs-tools, which has
//! an init of its own, scripts call its two halves as `nd-init attach` and `nd-init settle ROOT`.

/// Prints a line on the console. A console that has gone is no reason to stop.
macro_rules! say {
    ($($text:tt)*) => {{
        let line = format!("nd-init: {}\n", format_args!($($text)*));
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }};
}

mod clock;
mod daemon;
mod dhcp;
mod drivers;
mod guard;
mod handover;
mod identity;
mod interface;
mod interface_order;
mod mounts;
mod netlink;
mod network;
mod private_root;
mod renewer;
mod soft_roce;
mod swap;
mod units;

use std::convert::Infallible;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result};
use nd_boot::init::Options;
use nix::sys::reboot::{RebootMode, reboot};

use drivers::{Drivers, Loader};
use handover::power;
use network::Network;
use units::{Attached, Client};

/// Long enough to read the message. Rebooting lets a room of machines recover once the cause is mended.
const REBOOT_DELAY: Duration = Duration::from_secs(60);

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| Path::new(&name).ends_with("modprobe")) {
        return modprobe();
    }
    let words: Vec<_> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let is_in_hook = Path::new(private_root::FILES).is_dir();
    let outcome = match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        _ if std::process::id() == 1 => boot().map(drop),
        ["attach"] if is_in_hook => attach_for_hook(),
        ["settle", root] if is_in_hook => prepare_root_for_hook(root),
        [renewer::COMMAND, lease] => return renewer::run(lease),
        [guard::COMMAND, interface] => return guard::run(interface),
        _ => {
            say!(
                "this is the first program of a diskless machine, not a command; nd-mkinitramfs packs it into an initramfs"
            );
            return ExitCode::from(2);
        }
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    say!("cannot boot: {}", nd_sys::explain(error.as_ref()));
    let delay = reboot_delay();
    say!("rebooting in {} seconds", delay.as_secs());
    std::thread::sleep(delay);
    nix::unistd::sync();
    let _ = reboot(RebootMode::RB_AUTOBOOT);
    ExitCode::FAILURE
}

fn boot() -> Result<Infallible> {
    mounts::mount_kernel_file_systems()?;
    let options = read_options()?;
    let units = attach(Loader::Own(Drivers::open()?), &Client::new(&options, "/"), &options)?;
    mounts::mount_root(&options)?;
    mounts::enter_root(units.public)?;
    prepare_root(&options);

    say!("starting {}", options.init);
    let error = Command::new(&options.init).args(std::env::args_os().skip(1)).exec();
    Err(error).with_context(|| {
        format!("cannot run {} from nd0; install a system there, or set init=", options.init)
    })
}

fn read_options() -> Result<Options> {
    let line: Vec<u8> = std::fs::read("/proc/cmdline").context("cannot read /proc/cmdline")?;
    Options::parse(&String::from_utf8_lossy(&line), &mut |warning| say!("{warning}"))
}

fn attach_for_hook() -> Result<()> {
    let options = read_options()?;
    attach(Loader::System, &Client::new(&options, private_root::build()?), &options).map(drop)
}

fn prepare_root_for_hook(root: &str) -> Result<()> {
    let options = read_options()?;
    nix::unistd::chroot(root).with_context(|| format!("cannot enter {root}"))?;
    std::env::set_current_dir("/")?;
    prepare_root(&options);
    Ok(())
}

/// Writes the machine's identity and the shutdown hook into the root, which must be this process's root.
fn prepare_root(options: &Options) {
    identity::apply(&options.identity);
    if power::lacks_shutdown_hook() {
        mounts::while_writable(power::install_shutdown_hook)
            .unwrap_or_else(|error| say!("the units will stay open at shutdown: {error:#}"));
    }
}

/// Waits for a network and a server, however long they take. Leaves the units attached and swap on.
fn attach(loader: Loader, client: &Client, options: &Options) -> Result<Attached> {
    // With neither, nd-client says what is missing.
    let _ = loader.load("ublk_drv").or_else(|_| loader.load("nbd"));
    // No device asks for these. Debian builds the first two in; only an initramfs for RDMA has the last.
    for module in ["unix", "af_packet", "rdma_ucm"] {
        let _ = loader.load(module);
    }
    let (listing, links) = Network::start(loader, options)?.find_server(client)?;
    for link in &links {
        renewer::start(link).unwrap_or_else(|error| say!("the lease will lapse: {error:#}"));
    }
    if let Some(boot) = links.first() {
        guard::start(boot, listing.server_address())
            .and_then(|guard| power::prepare_shutdown(guard, client.root))
            .unwrap_or_else(|error| say!("cannot guard {}: {error:#}", boot.nic));
    }
    let units = client.attach(&listing)?;
    handover::configure_system(&links);
    if units.swap {
        swap::enable("/dev/nd1".as_ref())
            .unwrap_or_else(|error| say!("going on without swap: {error:#}"));
    }
    Ok(units)
}

/// What `panic=` says, where it is set.
fn reboot_delay() -> Duration {
    let setting = std::fs::read_to_string("/proc/sys/kernel/panic").unwrap_or_default();
    match setting.trim().parse::<i32>() {
        Ok(0) | Err(_) => REBOOT_DELAY,
        Ok(seconds) => Duration::from_secs(seconds.try_into().unwrap_or(0)),
    }
}

/// The kernel runs `modprobe -q -- NAME`.
fn modprobe() -> ExitCode {
    let name = std::env::args_os()
        .skip(1)
        .find(|word| !word.as_encoded_bytes().starts_with(b"-"))
        .unwrap_or_default();
    let Err(error) = Drivers::open().and_then(|drivers| drivers.load(&name.to_string_lossy()))
    else {
        return ExitCode::SUCCESS;
    };
    say!("{error:#}");
    ExitCode::FAILURE
}
