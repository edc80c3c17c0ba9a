//! The processes that stay behind when the root's init starts. They run from the initramfs, and log to the kernel.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Result;
use serde::Serialize;

/// Levels of the kernel's log, marked as a daemon's.
#[derive(Clone, Copy)]
pub enum Level {
    Error = 27,
    Info = 30,
}

/// Runs this program again as `name command ARGUMENT`, and returns the process's id.
pub fn start(name: &str, command: &str, argument: &impl Serialize) -> Result<u32> {
    let child = Command::new("/proc/self/exe")
        .arg0(name)
        .args([command, &serde_json::to_string(argument)?])
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(File::options().write(true).open("/dev/kmsg")?)
        .spawn()?;
    let _ = fs::write(format!("/proc/{}/oom_score_adj", child.id()), "-1000");
    Ok(child.id())
}

pub fn log(level: Level, text: &str) {
    let _ = std::io::stderr().write_all(format!("<{}>nd-init: {text}\n", level as u8).as_bytes());
}
