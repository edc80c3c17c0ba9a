//! Commands that run nd-client in a host.

use nd_lab::{Host, Scratch, program};
use std::process::Command;

/// nd-client in `host`, with `arguments` split at blanks.
pub fn client(host: &Host, arguments: &str) -> Command {
    let mut command = host.command(program("nd-client"));
    command.args(arguments.split_whitespace());
    command
}

/// As [`client`], in the boot of that machine that has the number `boot`. It keeps a file in `folder`.
pub fn client_in_boot(host: &Host, folder: &Scratch, boot: u8, arguments: &str) -> Command {
    let id = folder.write("boot_id", format!("{boot:032x}\n"));
    let script = r#"mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@""#;
    let mut command = host.command("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(id).arg(program("nd-client"));
    command.args(arguments.split_whitespace());
    command
}
