//! Turning a unit into swap, unless it holds something else.

use std::ffi::CString;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::unistd::{SysconfVar, sysconf};

/// It ends the first page.
const SIGNATURE: &[u8] = b"SWAPSPACE2";
/// Where the format's version and the number of the last page are.
const HEADER_OFFSET: usize = 1024;
const MIN_PAGES: u64 = 10;
/// File systems, partition tables, RAID and encryption all leave a mark this near to one end.
const PROBE_BYTES: u64 = 1 << 20;

/// Swapping over a network takes memory for packets, just when there is none. The kernel's own reserve on a small
/// machine is less than one burst of them.
const RESERVE_KIB: u64 = 16 << 10;

fn keep_memory_in_reserve() -> std::io::Result<()> {
    const SETTING: &str = "/proc/sys/vm/min_free_kbytes";
    let present: u64 = std::fs::read_to_string(SETTING)?.trim().parse().unwrap_or(0);
    std::fs::write(SETTING, present.max(RESERVE_KIB).to_string())
}

pub fn enable(device: &Path) -> Result<()> {
    keep_memory_in_reserve().context("cannot raise vm.min_free_kbytes")?;
    let page_bytes = sysconf(SysconfVar::PAGE_SIZE)?.context("the page size is unknown")?;
    prepare(device, page_bytes.try_into()?)?;
    let path = CString::new(device.as_os_str().as_encoded_bytes())?;
    // SAFETY: the path is a C string that outlives the call.
    let result = Errno::result(unsafe { libc::swapon(path.as_ptr(), 0) });
    result
        .map(drop)
        .with_context(|| format!("the kernel refuses {}; run mkswap on it", device.display()))
}

/// Succeeds if `device` is swap already, or was blank and now is.
fn prepare(device: &Path, page_bytes: usize) -> Result<()> {
    let name = device.display();
    let mut file = File::options()
        .read(true)
        .write(true)
        .open(device)
        .with_context(|| format!("cannot open {name}"))?;
    let size = file.seek(SeekFrom::End(0))?;
    let pages = size / page_bytes as u64;
    ensure!(pages >= MIN_PAGES, "{name} is too small for swap; give it more space");
    let read = |offset, length| {
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    };
    let mut page = read(0, page_bytes)?;
    if page.ends_with(SIGNATURE) {
        return Ok(());
    }
    let probe = size.min(PROBE_BYTES);
    for offset in [0, size - probe] {
        let blank = read(offset, probe as usize)?.iter().all(|&byte| byte == 0);
        ensure!(blank, "{name} holds data that is not swap; if that can go, run mkswap on it");
    }
    let last_page = u32::try_from(pages - 1).unwrap_or(u32::MAX);
    page[HEADER_OFFSET..][..8].copy_from_slice([1, last_page].map(u32::to_ne_bytes).as_flattened());
    page[page_bytes - SIGNATURE.len()..].copy_from_slice(SIGNATURE);
    file.write_all_at(&page, 0)?;
    Ok(file.sync_all()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: usize = 4 << 20;

    fn prepared(contents: &[u8]) -> (bool, Vec<u8>) {
        let unit = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&unit, contents).unwrap();
        (prepare(unit.path(), 4096).is_ok(), std::fs::read(&unit).unwrap())
    }

    #[test]
    fn a_blank_unit_becomes_swap_and_stays_so() {
        let (accepted, mut swap) = prepared(&vec![0; SIZE]);
        assert!(accepted && swap[..4096].ends_with(b"SWAPSPACE2"));
        assert_eq!(swap[1028..1032], 1023u32.to_ne_bytes());
        swap[5000] = 1;
        assert!(prepared(&swap) == (true, swap));
    }

    #[test]
    fn a_unit_with_any_other_mark_is_left_alone() {
        // A partition table, ext4, btrfs, and RAID's trailing superblock.
        for offset in [510, 1080, 65600, SIZE - 8192] {
            let mut contents = vec![0; SIZE];
            contents[offset] = 0x53;
            assert!(prepared(&contents) == (false, contents), "{offset}");
        }
        assert_eq!(prepared(&[0; 512]), (false, vec![0; 512]));
    }
}
