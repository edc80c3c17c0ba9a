//! iPXE, from the distribution's package.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

const DEBIAN_FOLDER: &str = "/usr/lib/ipxe";
const BIOS: &str = "undionly.kpxe";
/// The first uses the firmware's own driver, so it suits every NIC.
const UEFI: [&str; 2] = ["snponly.efi", "ipxe.efi"];

pub struct Loaders(PathBuf);

/// What each kind of firmware is told to fetch.
#[derive(Clone, Copy, Debug)]
pub struct LoaderNames {
    /// The file for a BIOS, if it is installed.
    pub bios: Option<&'static str>,
    /// The file for 64-bit UEFI, if one is installed.
    pub uefi: Option<&'static str>,
}

impl Loaders {
    pub fn find(folder: Option<&Path>) -> Result<Self> {
        let loaders = Self(folder.unwrap_or(Path::new(DEBIAN_FOLDER)).to_owned());
        let names: LoaderNames = loaders.names();
        let folder = loaders.0.display();
        ensure!(
            names.bios.or(names.uefi).is_some(),
            "{folder} has neither {BIOS} nor {}: install the package ipxe, or name its folder with --boot-loaders",
            UEFI[0]
        );
        for (found, name, kind) in [(names.bios, BIOS, "BIOS"), (names.uefi, UEFI[0], "UEFI")] {
            if found.is_none() {
                tracing::warn!("boot: {folder} has no {name}, which {kind} machines need");
            }
        }
        Ok(loaders)
    }

    pub fn names(&self) -> LoaderNames {
        let exists = |name: &&str| self.0.join(name).is_file();
        LoaderNames { bios: Some(BIOS).filter(exists), uefi: UEFI.into_iter().find(exists) }
    }

    /// None unless `name` is exactly a loader's.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        (name == BIOS || UEFI.contains(&name)).then(|| self.0.join(name))
    }
}
