//! The last line that a program prints when it fails.

use nix::errno::Errno;
use std::error::Error;
use std::io;

/// `error` with all of its causes. Where the last of those is a bare error of the system, a remedy follows it.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let mut text: String = error.to_string();
    let mut last: &(dyn Error + 'static) = error;
    while let Some(cause) = last.source() {
        text += &format!(": {cause}");
        last = cause;
    }
    let number: Option<i32> = last.downcast_ref().and_then(io::Error::raw_os_error);
    let errno: Option<Errno> = number.map(Errno::from_raw).or(last.downcast_ref().copied());
    match errno.and_then(remedy) {
        Some(remedy) => format!("{text}: {remedy}"),
        None => text,
    }
}

const fn remedy(errno: Errno) -> Option<&'static str> {
    Some(match errno {
        Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP | Errno::ENAMETOOLONG => "check the path",
        Errno::EACCES | Errno::EPERM => "run this as root, or give this user access",
        Errno::EEXIST => "choose another name, or remove what is there",
        Errno::EISDIR => "name a file, not a folder",
        Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG => "make room there, or choose another disk",
        Errno::EROFS => "make it writable, or choose another place",
        Errno::EBUSY => "unmount it, or stop the program that is using it",
        Errno::EMFILE | Errno::ENFILE => "raise the limit on open files",
        Errno::ENOMEM => "free some memory, or raise this user's limits",
        Errno::EIO => "check the disk, and see `dmesg`",
        Errno::ENODEV | Errno::ENXIO => {
            "check that the device is there, and that its driver is loaded"
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug)]
    struct Reading(io::Error);

    impl std::fmt::Display for Reading {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("cannot read \"a\"")
        }
    }

    impl Error for Reading {
        fn source(&self) -> Option<&(dyn Error + 'static)> {
            Some(&self.0)
        }
    }

    #[test]
    fn only_a_bare_error_of_the_system_gets_a_remedy() {
        assert_eq!(
            explain(&Reading(Errno::ENOENT.into())),
            "cannot read \"a\": No such file or directory (os error 2): check the path"
        );
        assert!(explain(&Errno::EMFILE).ends_with(": raise the limit on open files"));
        assert_eq!(explain(&Reading(io::Error::other("mend it"))), "cannot read \"a\": mend it");
    }
}
