//! Loading kernel modules, by name and for the devices that the machine has.

use std::collections::HashSet;
use std::ffi::CString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use nd_boot::modules::{FOLDER, Index};
use nix::errno::Errno;
use nix::kmod::{ModuleInitFlags, finit_module};

/// Who loads modules.
pub enum Loader {
    Own(Drivers),
    /// The initramfs has modprobe, and udev sees to its devices.
    System,
}

impl Loader {
    pub fn load(&self, module: &str) -> Result<()> {
        let Self::Own(drivers) = self else {
            let status = Command::new("modprobe").args(["-q", module]).status()?;
            ensure!(
                status.success(),
                "the initramfs has no module {module}: build it again with --module {module}"
            );
            return Ok(());
        };
        drivers.load(module)
    }

    pub fn load_for_new_devices(&mut self) {
        if let Self::Own(drivers) = self {
            while drivers.load_for_new_devices() {}
        }
    }
}

pub struct Drivers {
    index: Index,
    devices_seen: HashSet<PathBuf>,
}

impl Drivers {
    pub fn open() -> Result<Self> {
        Ok(Self { index: Index::read(FOLDER.as_ref())?, devices_seen: HashSet::new() })
    }

    /// Loads what a name or an alias stands for. A dependency's failure is ignored if the module itself loads.
    pub fn load(&self, request: &str) -> Result<()> {
        let wanted = self.index.resolve(request);
        let mut result = Err(anyhow!("the initramfs has no module {request}"));
        for (name, file) in self.index.plan([request]) {
            let inserted = insert(name, file);
            if wanted.contains(&name) {
                result = result.or(inserted);
            }
        }
        result
    }

    /// Loads drivers for the devices that have appeared since the last call, and says whether any had.
    fn load_for_new_devices(&mut self) -> bool {
        let known = self.devices_seen.len();
        for device in entries("/sys/bus".as_ref()).flat_map(|bus| entries(&bus.join("devices"))) {
            if self.devices_seen.insert(device.clone())
                && let Ok(alias) = fs::read_to_string(device.join("modalias"))
                && !device.starts_with("/sys/bus/cpu")
                && self.index.has(alias.trim())
                && let Err(error) = self.load(alias.trim())
            {
                say!("{error:#}");
            }
        }
        self.devices_seen.len() > known
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn insert(name: &str, file: &str) -> Result<()> {
    if fs::read(format!("/sys/module/{name}/initstate")).is_ok_and(|state| state == b"live\n") {
        return Ok(());
    }
    // The kernel leaves `MODULE.PARAMETER=VALUE` on its command line to whoever loads the module.
    let command_line = fs::read_to_string("/proc/cmdline").unwrap_or_default();
    let words = command_line.split_whitespace().filter_map(|word| word.split_once('.'));
    let parameters: Vec<_> = words
        .filter(|(module, _)| module.replace('-', "_") == name)
        .map(|(_, rest)| rest)
        .collect();
    let file = File::open(Path::new(FOLDER).join(file))?;
    match finit_module(&file, &CString::new(parameters.join(" "))?, ModuleInitFlags::empty()) {
        Ok(()) | Err(Errno::EEXIST) => Ok(()),
        Err(Errno::ENOEXEC) => Err(anyhow!(
            "the module {name} is for another kernel; rebuild the initramfs for this one"
        )),
        Err(error) => Err(error).with_context(|| format!("cannot load the module {name}")),
    }
}
