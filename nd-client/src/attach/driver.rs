//! The two kernel drivers that can show a unit, behind one set of calls.

use super::kernel_nbd::{Index, KernelNbd};
use crate::block_driver::ublk::{Control, DeviceId, Shape, UblkDriver};
use crate::block_driver::{BlockDriver, nbd::NbdDriver};
use crate::budget::MemoryBudget;
use anyhow::{Context, Result, anyhow};
use nbd::Transmission;
use nd_base::{Geometry, UnitName};
use nix::sys::socket::{setsockopt, sockopt};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// Lets the kernel queue a burst of writes, without taking much of the memory that it keeps for emergencies.
const KERNEL_SEND_BUFFER: usize = 512 << 10;

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default)]
pub enum Choice {
    /// ublk where the kernel has it, else NBD
    #[default]
    Auto,
    Ublk,
    Nbd,
}

pub enum Driver {
    Ublk(Box<Control>),
    Nbd(KernelNbd),
}

#[derive(Clone, Copy, Debug)]
pub enum Device {
    Ublk(DeviceId),
    Nbd(Index),
}

impl Device {
    pub fn path(self) -> PathBuf {
        match self {
            Self::Ublk(id) => id.block_path(),
            Self::Nbd(index) => index.block_path(),
        }
    }
}

impl Driver {
    /// Loads the driver's module if need be.
    pub fn open(choice: Choice) -> Result<Self> {
        let ublk =
            || with_module("ublk_drv", Control::open).map(|control| Self::Ublk(control.into()));
        let nbd = || with_module("nbd", KernelNbd::open).map(Self::Nbd);
        match choice {
            Choice::Ublk => ublk().context(
                "cannot use ublk, which needs Linux 6.5, io_uring and the module ublk_drv: try `--driver nbd`",
            ),
            Choice::Nbd => nbd().context("cannot use the kernel's NBD driver: install the module nbd"),
            Choice::Auto => ublk().or_else(|_| nbd()).map_err(|_| {
                anyhow!(
                    "this kernel offers neither ublk nor NBD: install the module ublk_drv or nbd, or use `nd-client export`"
                )
            }),
        }
    }

    /// Makes a device for a unit that this process has reserved, or takes over `recovered`. Serve the block driver, and
    /// then call `start`.
    pub fn create(
        &mut self,
        unit: UnitName,
        geometry: Geometry,
        recovered: Option<DeviceId>,
        budget: MemoryBudget,
    ) -> io::Result<(Device, Box<dyn BlockDriver + Send>)> {
        match (self, recovered) {
            (Self::Ublk(control), Some(id)) => {
                control.reclaim(id)?;
                Ok((Device::Ublk(id), Box::new(UblkDriver::open(id, control.shape(id)?)?)))
            }
            (Self::Ublk(control), None) => {
                control.remove_stale(unit);
                let wanted: Shape = if budget.is_small() { Shape::SMALL } else { Shape::LARGE };
                let id = control.add(unit, geometry, wanted)?;
                let opened = control.shape(id).and_then(|shape| UblkDriver::open(id, shape));
                if opened.is_err() {
                    let _ = control.delete(id);
                }
                Ok((Device::Ublk(id), Box::new(opened?)))
            }
            (Self::Nbd(link), _) => {
                link.remove_stale(unit);
                let (ours, kernels) = UnixStream::pair()?;
                let _ = setsockopt(&kernels, sockopt::SndBufForce, &KERNEL_SEND_BUFFER);
                let agreed = Transmission::new(geometry);
                let block_driver = NbdDriver::for_kernel(unit, ours, agreed, budget)?;
                let index = link.connect(unit, geometry, agreed.flags(), kernels.as_fd())?;
                Ok((Device::Nbd(index), Box::new(block_driver)))
            }
        }
    }

    pub fn start(&mut self, device: Device) -> io::Result<()> {
        match (self, device) {
            (Self::Ublk(control), Device::Ublk(id)) => control.start(id),
            _ => Ok(()),
        }
    }

    /// Makes the device's block driver finish.
    pub fn stop(&mut self, device: Device) -> io::Result<()> {
        match (self, device) {
            (Self::Ublk(control), Device::Ublk(id)) => control.stop(id),
            (Self::Nbd(link), Device::Nbd(index)) => link.disconnect(index),
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }

    /// Call once the block driver has been dropped.
    pub fn delete(&mut self, device: Device) -> io::Result<()> {
        match (self, device) {
            (Self::Ublk(control), Device::Ublk(id)) => control.delete(id),
            _ => Ok(()),
        }
    }
}

fn with_module<T>(module: &str, open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    open().or_else(|_| {
        for program in ["modprobe", "/sbin/modprobe"] {
            let mut modprobe = Command::new(program);
            modprobe.args(["-q", module]).stdin(Stdio::null()).stderr(Stdio::null());
            if modprobe.status().is_ok() {
                break;
            }
        }
        open()
    })
}
