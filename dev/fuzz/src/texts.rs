//! What people write: tables, settings, flags and the kernel's command line.

use crate::fixtures::{FakeMachine, folder_with};
use clap::Parser;
use nd_base::{UnitName, parse_size};
use nd_boot::init::{Lease, Options, Renewal, Services};
use nd_client::{target::Target, unit_spec::UnitSpec};
use nd_control::Defaults;
use nd_server::formats::Flags;
use partition_table::{
    ClientName, Findings, History, Mac, Script, Standing, Subnet, Table, decode, resolve,
};
use std::path::Path;

/// Reads `input` as tables, parted by form feeds, and serves one after the other.
pub fn table(input: &[u8]) {
    let mut history = History::default();
    for part in input.split(|byte| *byte == b'\x0c').take(4) {
        let Ok(text) = decode(part) else { return };
        let Some(next) = serve(&text, Standing::New, &history) else { continue };
        // As a restart does.
        history = serde_json::from_slice(&serde_json::to_vec(&next).unwrap()).unwrap();
    }
}

/// Resolves a table as the server does, and returns the history that follows. `None` if the table has errors.
pub(crate) fn serve(text: &str, standing: Standing, history: &History) -> Option<History> {
    let mut table = Table::default();
    let mut findings = Findings::default();
    let script = Script::parse(text, "table", Path::new("/"), &mut findings);
    table.apply(script, standing, &mut findings);
    let mut resolved = resolve(&table, history, &mut FakeMachine, &mut findings);
    history.check_moves(&mut resolved, Some(Standing::Accepted), &mut FakeMachine, &mut findings);
    let dump: String = resolved.settled.to_string();
    if findings.has_errors() {
        return None;
    }
    Script::parse(&dump, "dump", Path::new("/"), &mut findings);
    assert_eq!(findings.errors(), [""; 0]);
    Some(history.after_serving(&resolved))
}

/// Reads `input` as `nd.toml`.
pub fn settings(input: &[u8]) {
    let folder = folder_with(&["nd.toml"], input);
    let _ = Flags::load(
        vec!["nd-server".into()],
        &Defaults { config: folder.path().join("nd.toml"), ..Defaults::for_this_user() },
    );
}

#[derive(Parser)]
struct ClientFlags {
    #[command(flatten)]
    target: Target,
}

/// Reads each word of `input` as a size, a unit, a client, a subnet and the value of one of nd-client's flags.
pub fn words(input: &[u8]) {
    for word in String::from_utf8_lossy(input).split(' ').take(8) {
        let _ = parse_size(word);
        let _ = word.parse::<UnitName>();
        let _ = word.parse::<UnitSpec>();
        let _ = word.parse::<Mac>();
        let _ = word.parse::<ClientName>();
        if let Ok(subnet) = word.parse::<Subnet>() {
            assert!(subnet.meets(subnet));
            assert_eq!(subnet.to_string().parse(), Ok(subnet));
        }
        // Only a build for fuzzing leaves host names unresolved.
        let flags: &[&str] =
            if cfg!(fuzzing) { &["timeout", "server", "path"] } else { &["timeout"] };
        for flag in flags {
            let _ = ClientFlags::try_parse_from(["nd-client", &format!("--{flag}={word}")]);
        }
    }
}

/// Reads `input` as the kernel's command line, as a DHCP server's answer to nd-init, and as the lists of modules.
pub fn boot(input: &[u8]) {
    let _ = Options::parse(&String::from_utf8_lossy(input), &mut drop);
    Services::from_dhcp(|_| input.to_vec());
    let address = [192, 0, 2, 2].into();
    let now = std::time::Duration::ZERO;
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
