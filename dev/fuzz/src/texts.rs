//! What people write, and what the programs store.

use clap::Parser;
use nd_base::{Sectors, UnitName, parse_size};
use nd_boot::init::{Lease, Options, Renewal, Services};
use nd_client::{target::Target, unit_spec::UnitSpec};
use nd_control::{Defaults, Reply, Request};
use nd_server::formats::{Flags, Keys, StateDir};
use partition_table::{
    ClientName, Device, Disk, Findings, History, Mac, Machine, Mount, Script, Standing, Table,
    decode, resolve,
};
use std::{fs, net::IpAddr, path::Path};
use tempfile::TempDir;

/// A folder in memory, in which each of `names` holds `contents`.
fn folder_with(names: &[&str], contents: &[u8]) -> TempDir {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    names.iter().for_each(|name| fs::write(folder.path().join(name), contents).unwrap());
    folder
}

/// Names of one length are one disk, or one host.
struct Imagined;

impl Machine for Imagined {
    fn device(&mut self, path: &Path) -> Result<Device, String> {
        let number = path.as_os_str().len() as u64 % 4;
        (number > 0)
            .then_some(Device {
                disk: Disk::Block { number },
                start: Sectors(number),
                size: Sectors(1 << 28),
            })
            .ok_or("missing".into())
    }

    fn addresses(&mut self, host: &str) -> Vec<IpAddr> {
        (0..host.len() as u8 % 3).map(|number| [192, 0, 2, number].into()).collect()
    }

    fn ethers(&mut self) -> Vec<(Mac, ClientName)> {
        Vec::new()
    }

    fn mounts(&mut self) -> Vec<Mount> {
        Vec::new()
    }
}

pub fn table(input: &[u8]) {
    let Ok(text) = decode(input) else { return };
    let (mut table, mut findings) = (Table::default(), Findings::default());
    table.apply(
        Script::parse(&text, "table", Path::new("/"), &mut findings),
        Standing::New,
        &mut findings,
    );
    let dump =
        resolve(&table, &History::default(), &mut Imagined, &mut findings).settled.to_string();
    if findings.errors().is_empty() {
        Script::parse(&dump, "dump", Path::new("/"), &mut findings);
        assert_eq!(findings.errors(), [""; 0]);
    }
}

pub fn settings(input: &[u8]) {
    let folder = folder_with(&["nd.toml"], input);
    let _ = Flags::load(
        vec!["nd-server".into()],
        &Defaults { config: folder.path().join("nd.toml"), ..Defaults::for_this_user() },
    );
}

pub fn stored(input: &[u8]) {
    let _ = nd_server::core::Records::parse(input);
    let _ = (nd_server::images::Catalog::parse(input), Keys::parse(input));
    let _ = String::from_utf8_lossy(input).parse::<nd_proto::extended::Key>();
    let _ = (
        nd_control::wire::receive::<Request>(input, 1000),
        nd_control::wire::receive::<Reply>(input, 1 << 20),
    );
    let _ = serde_json::from_slice::<nd_client::disk::Bearings>(input);
    let _ = StateDir::lock(folder_with(&["table.json"], input).path()).unwrap().load();
}

#[derive(Parser)]
struct ClientFlags {
    #[command(flatten)]
    target: Target,
}

pub fn words(input: &[u8]) {
    for word in String::from_utf8_lossy(input).split(' ').take(8) {
        let _ = (
            parse_size(word),
            word.parse::<UnitName>(),
            word.parse::<UnitSpec>(),
            word.parse::<Mac>(),
            word.parse::<ClientName>(),
        );
        // Only a build for fuzzing leaves host names unresolved.
        for flag in if cfg!(fuzzing) { &["timeout", "server", "path"][..] } else { &["timeout"] } {
            let _ = ClientFlags::try_parse_from(["nd-client", &format!("--{flag}={word}")]);
        }
    }
}

pub fn boot(input: &[u8]) {
    let _ = Options::parse(&String::from_utf8_lossy(input), &mut drop);
    Services::from_dhcp(|_| input.to_vec());
    let (address, now) = ([192, 0, 2, 2].into(), std::time::Duration::ZERO);
    let lease = Lease::new(Default::default(), address, address, None, now);
    let mut renewal = Renewal::new(lease);
    renewal.receive(now, input);
    renewal.ask(renewal.ask_at(), 0);
    if let Ok(index) = nd_boot::modules::Index::read(
        folder_with(&["modules.dep", "modules.softdep", "modules.alias"], input).path(),
    ) {
        index.plan(["a", "pci:b"]);
    }
}
