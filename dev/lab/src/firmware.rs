//! The firmware of a machine that boots from the network.

use std::process::Command;

use crate::Scratch;
use crate::shell::quote_for_qemu;

/// What starts a machine that boots from the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    /// SeaBIOS. The NIC's ROM is iPXE, so it needs no loader.
    Bios,
    /// OVMF with its own PXE client, which fetches a loader by TFTP.
    Uefi,
}

impl Firmware {
    pub(crate) fn install(self, qemu: &mut Command, scratch: &Scratch) {
        match self {
            // SeaBIOS then has its console on the serial port.
            Self::Bios => qemu.args(["-machine", "graphics=off"]),
            Self::Uefi => {
                let variables = scratch.join("variables.fd");
                std::fs::copy("/usr/share/OVMF/OVMF_VARS_4M.fd", &variables)
                    .expect("copying UEFI's variables, of the package ovmf");
                let flash = "if=pflash,format=raw";
                qemu.arg("-drive")
                    .arg(format!("{flash},readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd"));
                qemu.arg("-drive").arg(format!("{flash},file={}", quote_for_qemu(&variables)));
                // OVMF has no network without a source of random numbers.
                qemu.args(["-device", "virtio-rng-pci"])
            }
        };
    }

    pub(crate) fn nic_options(self) -> &'static str {
        match self {
            Self::Bios => "bootindex=1",
            Self::Uefi => "bootindex=1,romfile=",
        }
    }
}
