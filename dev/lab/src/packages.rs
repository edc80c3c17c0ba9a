//! Installing the Debian packages that `packages.txt` lists.

use std::process::Command;

use crate::Run;

/// Installs what is missing from the named sections of the list, and says what that is.
pub fn install(sections: &[&str]) {
    let missing: Vec<_> =
        listed(sections).filter(|package| installed_version(package).is_none()).collect();
    if missing.is_empty() {
        return;
    }
    eprintln!("Installing Debian packages: {}", missing.join(" "));
    apt_get(&["update"]);
    let mut arguments = vec!["install", "--yes", "--no-install-recommends", "--no-remove"];
    arguments.extend(&missing);
    // A backported qemu-utils cannot live with the release's own emulator, and apt will not step back unasked.
    let matching_utils;
    if missing.contains(&"qemu-system-x86") && !can_install(&missing) {
        matching_utils = format!("qemu-utils={}", candidate_version("qemu-system-x86"));
        eprintln!(
            "The installed qemu-utils conflicts with qemu-system-x86, so going back to {matching_utils}"
        );
        arguments.extend(["--allow-downgrades", &matching_utils]);
    }
    apt_get(&arguments);
}

fn listed<'a>(sections: &'a [&str]) -> impl Iterator<Item = &'static str> + 'a {
    let mut wanted = false;
    include_str!("../packages.txt").lines().filter(move |line| {
        if let Some(section) = line.strip_prefix('[') {
            wanted = sections.contains(&section.trim_end_matches(']'));
        }
        wanted && line.starts_with(char::is_alphanumeric)
    })
}

fn installed_version(package: &str) -> Option<String> {
    let state = Command::new("dpkg-query")
        .args(["-W", "-f=${db:Status-Status} ${Version}", package])
        .run()
        .text();
    state.strip_prefix("installed ").map(str::to_owned)
}

fn can_install(packages: &[&str]) -> bool {
    let trial = ["install", "--simulate", "--no-install-recommends", "--no-remove"];
    Command::new("apt-get").args(trial).args(packages).run().status == 0
}

fn candidate_version(package: &str) -> String {
    let policy = Command::new("apt-cache").env("LC_ALL", "C").args(["policy", package]).check();
    let version = policy.lines().find_map(|line| line.trim().strip_prefix("Candidate: "));
    version.unwrap_or_else(|| panic!("apt does not know {package}")).to_owned()
}

/// Runs on this process's terminal, where sudo may ask for a password.
fn apt_get(arguments: &[&str]) {
    let mut command = Command::new(if nix::unistd::geteuid().is_root() { "env" } else { "sudo" });
    command
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=300"])
        .args(arguments);
    let status = command.stdout(std::process::Stdio::null()).status();
    assert!(
        status.is_ok_and(|status| status.success()),
        "`apt-get {}` failed; it needs root or sudo",
        arguments.join(" ")
    );
}
