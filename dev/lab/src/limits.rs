//! The limits of this process.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Lets this process open as many files as it may.
pub fn raise_descriptor_limit() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).expect("the limit on open files");
    setrlimit(Resource::RLIMIT_NOFILE, most, most).expect("raising the limit on open files");
}
