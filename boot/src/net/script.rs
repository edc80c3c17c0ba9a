//! The iPXE script that starts a machine's kernel.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::{Context, Result, bail, ensure};

use super::Machine;

pub const SCRIPT: &str = "boot.ipxe";
pub const KERNEL: &str = "vmlinuz";
pub const INITRAMFS: &str = "initrd.img";
/// With two such texts, the command line is still within the kernel's 2,048 bytes.
const MAX_OPTION_BYTES: usize = 800;

pub fn url(server: SocketAddrV4, name: &str) -> String {
    format!("http://{server}/{name}")
}

/// Refuses text that iPXE would not pass to the kernel as it is.
pub fn check_options(text: &str) -> Result<()> {
    ensure!(text.len() <= MAX_OPTION_BYTES, "it is longer than {MAX_OPTION_BYTES} bytes");
    if let Some(odd) = text.chars().find(|&c| c == '\\' || !(c.is_ascii_graphic() || c == ' ')) {
        bail!("it may hold only printable ASCII and no backslash, but has {odd:?}");
    }
    for word in text.split(' ') {
        let is_syntax =
            matches!(word, "||" | "&&" | ";") || word.starts_with('#') || word.contains("${");
        ensure!(!is_syntax, "iPXE would interpret {word:?}: take it out");
    }
    Ok(())
}

/// The kernel's command line, but for `BOOTIF`. Later options win, so the operator's come last.
pub fn command_line(
    (server, nd_port): (Ipv4Addr, u16),
    machine: &Machine,
    image_options: &str,
    operator_options: &str,
) -> Result<String> {
    let mut line = format!("nd.server={server}");
    if nd_port != 0 {
        line += &format!(":{nd_port}");
    }
    if let Some(id) = machine.machine_id {
        let name = &machine.host_name;
        let is_plain =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        ensure!(is_plain, "{name:?} is not a host name");
        line += &format!(" nd.hostname={name} nd.machine_id={id:032x}");
    }
    check_options(image_options).context("the image's /etc/nd/cmdline")?;
    for options in [image_options.trim(), operator_options.trim()] {
        if !options.is_empty() {
            line += &format!(" {options}");
        }
    }
    Ok(line)
}

pub fn boot(server: SocketAddrV4, command_line: &str) -> String {
    let kernel: String = url(server, KERNEL);
    let initramfs: String = url(server, INITRAMFS);
    let fixed = format!("initrd={INITRAMFS} root=/dev/nd0 rw BOOTIF=01-${{netX/mac:hexhyp}}");
    with_retry(
        server,
        &format!(
            "kernel {kernel} {fixed} {command_line} || goto retry\n\
             initrd {initramfs} || goto retry\n\
             boot || goto retry"
        ),
    )
}

/// Shows why the machine cannot boot yet.
pub fn wait(server: SocketAddrV4, reason: &str) -> String {
    with_retry(server, &echo(&format!("cannot boot yet: {reason}")))
}

/// `script`, which first shows `notice` for long enough to be read.
pub(super) fn with_notice(script: &str, notice: &str) -> String {
    script.replacen('\n', &format!("\n{}\nsleep 3 ||\n", echo(notice)), 1)
}

fn echo(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || " .,:/-_'()".contains(c);
    let text: String = text
        .replace('`', "")
        .chars()
        .take(400)
        .map(|c| if is_plain(c) { c } else { '?' })
        .collect();
    format!("echo nd: {text}")
}

/// A retry fetches the script afresh, since the image or the table may have changed.
fn with_retry(server: SocketAddrV4, commands: &str) -> String {
    format!(
        "#!ipxe\nimgfree\n{commands}\n\
         :retry\n\
         echo nd: trying again in 5 seconds\n\
         sleep 5 || goto retry\n\
         chain --replace --autofree {} || goto retry\n",
        url(server, SCRIPT)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_what_ipxe_would_interpret() {
        for bad in
            ["a || shell", "a && b", "a ; b", "#a", "a=${mac}", "a\nshell", "a\\", "é", "a\rb"]
        {
            assert!(check_options(bad).is_err(), "{bad}");
        }
        assert!(check_options(&"a".repeat(801)).is_err());
        check_options("console=ttyS0,115200 a=\"b c\" memmap=1G$4G x=a;b#c").unwrap();
    }

    #[test]
    fn a_reason_stays_one_line_of_text() {
        let script = wait("192.0.2.1:80".parse().unwrap(), "a\nshell || ${b} ; c\\");
        assert_eq!(script.lines().nth(2), Some("echo nd: cannot boot yet: a?shell ?? ??b? ? c?"));
    }
}
