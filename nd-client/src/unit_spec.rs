//! What the user asks to open, and with which access.

use crate::target::{Choice, Target};
use anyhow::{Result, ensure};
use nd_base::{Access, UnitName};
use std::{fmt, str::FromStr};

/// `nd0`, or `nd0=vg/lv` for a device of an RNBD server that is to go by that unit's name here.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnitSpec {
    /// The unit's name on this machine, and on the server unless `device` is given.
    pub unit: UnitName,
    /// The name of a device on an RNBD server, of 1 to 254 bytes.
    pub device: Option<String>,
}

impl UnitSpec {
    /// Fails if it names a device and the transport is not RDMA. The other transports would open the table's unit,
    /// which is another disk.
    pub fn check(&self, target: &Target) -> Result<()> {
        ensure!(
            self.device.is_none() || target.transport == Choice::Rdma,
            "{self} names a device, which only RDMA can open: add --transport rdma"
        );
        Ok(())
    }
}

impl FromStr for UnitSpec {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (unit, device) =
            text.split_once('=').map_or((text, None), |(unit, device)| (unit, Some(device)));
        ensure!(
            device.is_none_or(|device| (1..=254).contains(&device.len())),
            "a device's name must have 1 to 254 bytes, as in nd0=vg/lv"
        );
        Ok(Self { unit: unit.parse()?, device: device.map(str::to_owned) })
    }
}

impl fmt::Display for UnitSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.unit.fmt(f)?;
        if let Some(device) = &self.device {
            write!(f, "={}", device.escape_debug())?;
        }
        Ok(())
    }
}

/// The `--access` flag.
#[derive(clap::Args, Clone, Copy, Debug)]
pub struct AccessArgs {
    /// How to open a private unit. A public one is always read-only
    #[arg(long, value_enum, default_value_t, value_name = "MODE")]
    access: Mode,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default)]
enum Mode {
    /// Read-only, even beside a writer
    Ro,
    /// As the only writer
    #[default]
    Rw,
    /// As one of at most two writers, while a virtual machine moves between hosts
    Migration,
}

impl From<AccessArgs> for Access {
    fn from(args: AccessArgs) -> Self {
        match args.access {
            Mode::Ro => Self::ReadOnly,
            Mode::Rw => Self::ReadWrite,
            Mode::Migration => Self::Migration,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_may_name_a_device() {
        for (text, device) in [("nd0", None), ("nd0=vg/a=b", Some("vg/a=b".into()))] {
            assert_eq!(
                text.parse::<UnitSpec>().unwrap(),
                UnitSpec { unit: UnitName::ROOT, device }
            );
        }
        for text in ["nd0=", "=a", "vg/lv", &format!("nd0={}", "a".repeat(255))] {
            assert!(text.parse::<UnitSpec>().is_err(), "{text}");
        }
    }
}
