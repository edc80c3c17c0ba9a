//! What the standard library lacks for files.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// After a crash at any point, `path` holds all of its old contents or all of `contents`.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace(path, contents, 0o666)
}

/// As [`replace_file`], and only its owner may read it.
pub fn replace_private_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace(path, contents, 0o600)
}

fn replace(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(mode).open(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}

/// Fills both `parts` from byte `offset`, if that needs no wait for the disk. If not, they may hold anything.
pub fn read_if_cached(file: BorrowedFd<'_>, offset: u64, parts: [&mut [u8]; 2]) -> bool {
    let wanted = parts[0].len() + parts[1].len();
    let vectors =
        parts.map(|part| libc::iovec { iov_base: part.as_mut_ptr().cast(), iov_len: part.len() });
    // SAFETY: the vectors describe slices that are borrowed for the whole of this function.
    let count = unsafe {
        libc::preadv2(
            file.as_raw_fd(),
            vectors.as_ptr(),
            2,
            offset as libc::off_t,
            libc::RWF_NOWAIT,
        )
    };
    usize::try_from(count) == Ok(wanted)
}
