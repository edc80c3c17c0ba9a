//! Starting the servers that nd is compared with.

use nd_lab::{Host, Process, Run, wait_for};
use std::{path::Path, time::Duration};

pub fn start_peer(host: &Host, port: u16, command: &str) -> Process {
    let process = host.command("sh").args(["-c", &format!("exec {command}")]).start();
    let is_listening = || !host.sh(&format!("ss -Hltn sport = :{port}")).is_empty();
    wait_for(command, Duration::from_secs(20), || is_listening().then_some(()));
    process
}

pub fn start_nbdkit(host: &Host, port: u16, file: &Path) -> Process {
    start_peer(host, port, &format!("nbdkit -f -p {port} file {}", file.display()))
}
