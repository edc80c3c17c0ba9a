//! What the targets share: ways to cut up an input, and stand-ins for disks and hosts.

use nd_base::{Errno, Op, Request, Sectors};
use partition_table::{ClientName, Device, Disk, Mac, Machine, Mount};
use std::sync::{Arc, Mutex};
use std::{fs, io, net::IpAddr, path::Path};
use store::Store;
use tempfile::TempDir;

/// Cuts `input` into pieces, each led by a byte that gives its length.
pub(crate) fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = input.split_first()?;
        let (piece, rest) = rest.split_at(rest.len().min((*length).into()));
        input = rest;
        Some(piece)
    })
}

/// Copies as much of `source` as fits to the start of `target`.
pub(crate) fn overwrite(target: &mut [u8], source: &[u8]) {
    let length: usize = target.len().min(source.len());
    target[..length].copy_from_slice(&source[..length]);
}

/// A folder in memory, in which each of `names` holds `contents`.
pub(crate) fn folder_with(names: &[&str], contents: &[u8]) -> TempDir {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    for name in names {
        fs::write(folder.path().join(name), contents).unwrap();
    }
    folder
}

/// A disk in memory.
#[derive(Debug)]
pub(crate) struct Memory(Mutex<Vec<u8>>);

impl Memory {
    pub fn blank(size: u64) -> Arc<Self> {
        Self::starting_with(&[], size)
    }

    /// The rest of it is zeros.
    pub fn starting_with(start: &[u8], size: u64) -> Arc<Self> {
        let mut bytes: Vec<u8> = vec![0; size as usize];
        overwrite(&mut bytes, start);
        Arc::new(Self(bytes.into()))
    }

    /// Writes as much of `bytes` as fits.
    pub fn put(&self, offset: u64, bytes: &[u8]) {
        if let Some(rest) = nd_sys::lock(&self.0).get_mut(offset as usize..) {
            overwrite(rest, bytes);
        }
    }
}

impl Store for Memory {
    fn size(&self) -> u64 {
        nd_sys::lock(&self.0).len() as u64
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let mut all = nd_sys::lock(&self.0);
        let bytes =
            all.get_mut(request.offset as usize..request.end() as usize).ok_or(Errno::EINVAL)?;
        match request.op {
            Op::Read => data.copy_from_slice(bytes),
            Op::Write => bytes.copy_from_slice(data),
            _ => bytes.fill(0),
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

/// A machine on which names of the same length are the same disk, or the same host.
pub(crate) struct FakeMachine;

impl Machine for FakeMachine {
    fn device(&mut self, path: &Path) -> Result<Device, String> {
        let number = path.as_os_str().len() as u64 % 4;
        if number == 0 {
            return Err("missing".into());
        }
        Ok(Device { disk: Disk::Block { number }, start: Sectors(number), size: Sectors(1 << 28) })
    }

    fn addresses(&mut self, host: &str) -> Vec<IpAddr> {
        (0..host.len() as u8 % 3).map(|number| [192, 0, 2, number].into()).collect()
    }

    fn ethers(&mut self) -> Vec<(Mac, ClientName)> {
        Vec::new()
    }

    fn mounts(&mut self) -> Vec<Mount> {
        Vec::new()
    }
}
